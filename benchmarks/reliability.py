"""How often `GRNM()` and its peers solve the problem, and how often "converged" is false."""

import collections

import jax.numpy as jnp
import numpy as np
import report
import single_peers
import suites

import grnm_jax as grnm

folder = report.start(__doc__, nist=True).nist
table1, nist = suites.table1(), suites.nist(folder)
cases = table1 + nist

contenders = {"GRNM()": suites.run(grnm.GRNM(), cases)}
for name in ("SciPy Nelder-Mead", "SciPy adaptive", "NLopt Nelder-Mead", "gridnm"):
    contenders[name] = single_peers.run(single_peers.SOLVERS[name], cases)
report.table(
    "Standard starts",
    ["Solver", "Table 1, of 39", "Evaluations", "NIST, of 54", "Out of budget", "False successes"],
    [
        [
            name,
            suites.solved(table1, results[:39]).sum(),
            suites.evaluations(results[:39]).sum(),
            suites.solved(nist, results[39:]).sum(),
            sum(result.status == grnm.Status.MAX_EVALS for result in results),
            len(suites.false_successes(cases, results)),
        ]
        for name, results in contenders.items()
    ],
)

perturbed = suites.perturbed(table1, 20)
for name, method in {"GRNM()": grnm.GRNM(), "Model steps": grnm.GRNM(model_steps=True)}.items():
    results = suites.run(method, perturbed)
    endings = collections.Counter(grnm.Status(result.status).name for result in results)
    print(f"\n{name}, 20 perturbed starts of each Table 1 problem: {dict(endings)}")
    print("Unfinished:", [c.name for c, r in zip(perturbed, results, strict=True) if r.status != 1])
    print("False successes:", suites.false_successes(perturbed, results))

rows = []
for dtype, goal, sizes in [(np.float64, 1e-10, (2, 4, 8)), (np.float32, 1e-5, (2, 4))]:
    for n in sizes:
        starts = np.random.default_rng(0).uniform(-2, 2, (4096, n)).astype(dtype)
        runs = grnm.sweep(grnm.problems.rosenbrock, starts)
        rows.append([dtype.__name__, n, goal, jnp.sum((runs.fun < goal) & runs.success)])
report.table("Rosenbrock from 4,096 random starts", ["dtype", "n", "Goal", "Reached"], rows)

for n in (30, 100):
    sol = grnm.minimize(lambda x: jnp.sum(x**2), np.r_[2.0, np.ones(n - 1)])
    print(f"\nQuadratic, n={n}: success {sol.success}, f = {sol.fun:.1e}, {sol.nfev} evaluations")
