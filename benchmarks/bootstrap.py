"""Refit one of NIST's data sets 4,096 times, and compare the spread with the certified one."""

import jax
import numpy as np

import grnm_jax as grnm

from .helpers import nist_data, timing
from .helpers.report import Table

jax.config.update("jax_enable_x64", True)


def measure(options):
    data = nist_data.read(options.nist, "Chwirut2")
    fitted = np.asarray(data.predict(data.certified))
    residuals = (data.y - fitted) * np.sqrt(len(fitted) / (len(fitted) - len(data.certified)))
    samples = fitted + np.random.default_rng(0).choice(residuals, (4096, len(fitted)))
    refit = jax.jit(jax.vmap(lambda y: grnm.minimize(data.rss, data.certified, (y,))))
    fused = "yes" if "xla_cpu_small_call" in refit.lower(samples).as_text() else "no"
    seconds, runs = timing.race({"refit": lambda: refit(samples)}, seconds=1)["refit"]
    error = np.max(np.abs(runs.x.std(axis=0) / data.deviations - 1))
    row = [len(samples), runs.success.sum(), seconds, fused, f"{error:.1%}"]
    header = ["Refits", "Converged", "Seconds", "One kernel", "Largest error of a deviation"]
    yield Table("bootstrap", header, [row])
