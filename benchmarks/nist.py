"""Fit NIST's 27 data sets from both starts, and bootstrap one of them 4,096 times."""

import jax
import nist_data
import numpy as np
import report
import suites
import workloads

import grnm_jax as grnm

folder = report.start(__doc__, nist=True).nist
cases = suites.nist(folder)
results = suites.run(grnm.GRNM(), cases)
solved = suites.solved(cases, results)

rows = []
for k, (case, result) in enumerate(zip(cases, results, strict=True)):
    data = nist_data.read_all(folder)[k // 2]
    digits = -np.log10(np.max(np.abs(result.x / data.certified - 1)))
    rows.append([case.name, result.nfev, result.fun, data.certified_rss, digits, solved[k]])
header = ["Data set/start", "Evaluations", "RSS", "Certified RSS", "Correct digits", "Solved"]
report.table(f"{solved.sum()} of {len(cases)} solved", header, rows)

data = nist_data.read(folder, "Chwirut2")
fitted = np.asarray(data.predict(data.certified))
residuals = (data.y - fitted) * np.sqrt(len(fitted) / (len(fitted) - len(data.certified)))
samples = fitted + np.random.default_rng(0).choice(residuals, (4096, len(fitted)))
refit = jax.jit(jax.vmap(lambda y: grnm.minimize(data.rss, data.certified, (y,))))
fused = "xla_cpu_small_call" in refit.lower(samples).as_text()
seconds, runs = workloads.race({"refit": lambda: refit(samples)}, seconds=1)["refit"]
report.table(
    f"4,096 bootstrap refits of {data.name} in one vmap: {seconds:.2f} s,"
    f" {runs.success.sum()} converged, fused: {fused}",
    ["Parameter", "Bootstrap deviation", "Certified deviation"],
    zip(("b1", "b2", "b3"), runs.x.std(axis=0), data.deviations, strict=True),
)
