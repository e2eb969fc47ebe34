"""Other solvers on a `Case`, one run at a time, with tolerances tight enough to solve it."""

import contextlib
import functools
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import scipy.optimize

import grnm_jax as grnm

from . import suites
from .report import progress
from .suites import BUDGET, Result


class _Over(Exception):
    pass


@functools.cache
def _compiled(fun):
    return jax.jit(fun)


def run_all(budgets, nist, until_solved=False):
    """For each named solver, a `Result` per case of Table 1 and NIST. None is the usual budget."""
    indices, results = range(len(_published(nist))), {}
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for name, budget in budgets.items():
            progress(name)
            solve = functools.partial(_run_published, name, nist, budget or BUDGET, until_solved)
            results[name] = list(pool.map(solve, indices))
    return results


@functools.cache
def _published(nist):
    return suites.table1() + suites.nist(nist)


def _run_published(name, nist, budget, until_solved, index):
    return run(SOLVERS[name], _published(nist)[index], budget, until_solved)


def run(solver, case, budget, until_solved):
    """A `Result`, with the best point that the solver evaluated."""
    fun, count, best = _compiled(case.fun), 0, (np.inf, case.x0)

    def counted(x, *_):
        nonlocal count, best
        value, count = float(fun(x)), count + 1
        value = np.inf if np.isnan(value) else value
        best = (value, x.copy()) if value < best[0] else best
        if count >= budget or (until_solved and value <= case.solved_below):
            raise _Over
        return value

    status = grnm.Status.MAX_EVALS
    with contextlib.suppress(_Over), warnings.catch_warnings(action="ignore"):
        status = grnm.Status.CONVERGED if solver(counted, case) else grnm.Status.STAGNATED
    return Result(best[1], best[0], count, status, None)


def _steps(case):
    return np.where(case.x0 == 0, 0.05, 0.05 * np.abs(case.x0))


def _scipy(adaptive, fun, case):
    options = dict(xatol=1e-8, fatol=1e-12, maxfev=2 * BUDGET, maxiter=2 * BUDGET)
    options |= dict(adaptive=adaptive, initial_simplex=case.simplex)
    return scipy.optimize.minimize(fun, case.x0, method="Nelder-Mead", options=options).success


def _cobyqa(fun, case):
    # In units of the first step, as the others work.
    steps, options = _steps(case), dict(final_tr_radius=1e-10, maxfev=BUDGET, maxiter=BUDGET)
    return scipy.optimize.minimize(
        lambda u: fun(u * steps), case.x0 / steps, method="COBYQA", options=options
    ).success


def _nlopt(algorithm, fun, case):
    import nlopt

    solver = nlopt.opt(getattr(nlopt, algorithm), case.x0.size)
    solver.set_min_objective(fun)
    solver.set_initial_step(_steps(case))
    solver.set_xtol_abs(1e-10 * _steps(case))
    with contextlib.suppress(nlopt.RoundoffLimited):
        solver.optimize(case.x0)
        return True
    return False


def _gridnm(fun, case):
    from gridnm.gridnm import GridNM

    tolerances = dict(xatol=1e-12, xrtol=1e-10, fatol=0, frtol=0)  # Either test stops it.
    return GridNM(fun, case.x0, initial_simplex=case.simplex, **tolerances).solve().success


SOLVERS = {
    "SciPy Nelder-Mead": functools.partial(_scipy, False),
    "SciPy adaptive": functools.partial(_scipy, True),
    "NLopt Nelder-Mead": functools.partial(_nlopt, "LN_NELDERMEAD"),
    "gridnm": _gridnm,
    "SciPy COBYQA": _cobyqa,
    "NLopt BOBYQA": functools.partial(_nlopt, "LN_BOBYQA"),
}
