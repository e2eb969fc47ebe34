"""Every method on Table 1's problems of 2, 3, 4 and 8 parameters, and its cost per evaluation."""

import jax
import numpy as np
import report
import suites
import workloads

import grnm_jax as grnm

METHODS = {
    "GRNM()": grnm.GRNM(),
    "GRNM(model_steps=True)": grnm.GRNM(model_steps=True),
    "GRNM.paper()": grnm.GRNM.paper(),
    "NelderMead()": grnm.NelderMead(),
    "NelderMead(adaptive=True)": grnm.NelderMead(adaptive=True),
    "NelderMead(restart=KelleyRestart())": grnm.NelderMead(restart=grnm.KelleyRestart()),
    "NelderMead(restart=ONeillRestart())": grnm.NelderMead(restart=grnm.ONeillRestart()),
    "SufficientDescent()": grnm.SufficientDescent(),
    "Spendley()": grnm.Spendley(),
    "BoxComplex()": grnm.BoxComplex(),
}

report.start(__doc__)
cases = [c for c in suites.table1() if c.x0.size in (2, 3, 4, 8) and c.simplex is None]
starts, rows = workloads.valley(256, 4).starts, []
for name, method in METHODS.items():
    results = suites.run(method, cases)
    solve = jax.jit(
        jax.vmap(lambda x0, m=method: grnm.minimize(grnm.problems.rosenbrock, x0, method=m).nfev)
    )
    took, nfev = workloads.race({name: lambda solve=solve: solve(starts)}, seconds=0.5)[name]
    rows.append(
        [
            f"`{name}`",
            suites.solved(cases, results).sum(),
            len(suites.false_successes(cases, results)),
            sum(result.status != grnm.Status.CONVERGED for result in results),
            round(suites.geometric_mean(suites.evaluations(results))),
            round(1e9 * took / int(np.sum(nfev))),
        ]
    )
    jax.clear_caches()
header = [
    "Method",
    f"Solved of {len(cases)}",
    "False successes",
    "Reported failures",
    "Evaluations",
]
report.table("Geometric mean evaluations; time at n=4", [*header, "ns per evaluation"], rows)
