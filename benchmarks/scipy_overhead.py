"""Time per evaluation of `scipy_method` against SciPy's own Nelder-Mead, once compiled."""

import functools

import report
import workloads
from scipy.optimize import minimize, rosen

from grnm_jax.compat import scipy_method


def plain(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


report.start(__doc__)
rows = []
for fun, n in [(plain, 2), (rosen, 2), (rosen, 4), (rosen, 8)]:
    solve = functools.partial(minimize, fun, [-1.2, 1.0] * (n // 2))
    methods = {"SciPy": "Nelder-Mead", "GRNM": scipy_method}
    outcomes = workloads.race(
        {k: functools.partial(solve, method=m) for k, m in methods.items()}, 1
    )
    theirs, ours = (1e6 * took / result.nfev for took, result in outcomes.values())
    rows.append([f"{fun.__name__}, n={n}", theirs, ours, ours / theirs])
report.table("µs per evaluation", ["Objective", "SciPy", "scipy_method", "Ratio"], rows)
