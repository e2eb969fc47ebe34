"""Resident memory over a loop that passes a new lambda each time. Needs Linux."""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import grnm_jax as grnm

from .helpers.report import Table, progress

MARKS = (30, 100, 300)
START = np.zeros(2)


def new_array(k):
    target = np.full(2, k + 0.5)
    return grnm.minimize(lambda x: jnp.sum((x - target) ** 2), START).x


def new_constant(k):
    # Any method's program is freed in the same way, and this one compiles fastest.
    return grnm.minimize(lambda x: jnp.sum((x - (k + 0.5)) ** 2), START, method=grnm.NelderMead()).x


def jit_alone(k):
    return jax.jit(lambda x: x + (k + 0.5))(START)


LOOPS = {
    "`GRNM()`, closing over a new array": new_array,
    "`NelderMead()`, closing over a new number": new_constant,
    "`jax.jit` of one addition, closing over a new number": jit_alone,
}


def megabytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 2**20


def loop(name):
    sizes, seconds = [], []
    for k in range(MARKS[-1]):
        began = time.perf_counter()
        np.testing.assert_allclose(LOOPS[name](k), k + 0.5, rtol=1e-3)
        seconds.append(time.perf_counter() - began)
        sizes.append(megabytes())
    return [*(round(sizes[mark - 1]) for mark in MARKS), 1e3 * np.median(seconds)]


def measure(options):
    rows = []
    for name in LOOPS:
        progress(name)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            rows.append([name, *process.submit(loop, name).result()])
    yield Table("memory", ["Each lambda", *(f"MB after {k}" for k in MARKS), "ms a call"], rows)
