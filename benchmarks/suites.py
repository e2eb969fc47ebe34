"""The test sets, each a list of `Case`s, and a fast way to run a method over one."""

import collections
import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import nist_data
import numpy as np

import grnm_jax as grnm

jax.config.update("jax_enable_x64", True)

BUDGET = 100_000


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    name: str
    fun: Callable
    x0: np.ndarray
    solved_below: float
    simplex: np.ndarray | None = None


def solved_below(minimum):
    return minimum + 1e-5 * abs(minimum) + 1e-13


def table1():
    return [
        Case(f"{p.name} {len(p.x0)}", p.fun, p.x0, solved_below(p.grnm_minimum), p.simplex)
        for p in grnm.problems.table1()
    ]


def nist(folder):
    return [
        Case(f"{data.name}/{k + 1}", data.rss, data.starts[k], data.solved_below)
        for data in nist_data.read_all(folder)
        for k in range(2)
    ]


def perturbed(cases, count, seed=0):
    """Each start moved by normal noise of 10% of its size, plus 0.1."""
    rng = np.random.default_rng(seed)

    def move(x):
        return x * (1 + 0.1 * rng.normal(size=x.size)) + 0.1 * rng.normal(size=x.size)

    return [
        dataclasses.replace(case, x0=move(case.x0), simplex=None)
        for case in cases
        for _ in range(count)
    ]


Result = collections.namedtuple("Result", "x fun nfev status stats")


def run(method, cases, until_solved=False):
    """A `Result` per case. Cases of one dimension share a compilation."""
    groups = collections.defaultdict(list)
    for case in cases:
        groups[case.x0.size, case.simplex is None].append(case)

    def run_group(group):
        functions = tuple(dict.fromkeys(case.fun for case in group))
        columns = [
            (functions.index(c.fun), c.x0, c.simplex, c.solved_below if until_solved else -np.inf)
            for c in group
        ]
        batch = jax.tree.map(lambda *leaves: np.array(leaves), *columns)
        results = jax.device_get(_solver(functions)(method, *batch))
        return {case: jax.tree.map(lambda a, k=k: a[k], results) for k, case in enumerate(group)}

    with ThreadPoolExecutor(2) as pool:
        results = collections.ChainMap(*pool.map(run_group, groups.values()))
    return [results[case] for case in cases]


@functools.cache
def _solver(functions):
    def solve(method, which, x0, simplex, target):
        def fun(x):
            # Reaching the target ends the run at that very evaluation, whatever its own rule.
            value = jax.lax.switch(which, functions, x)
            return jnp.where(value <= target, -jnp.inf, value), value

        options = dict(method=method, simplex=simplex, max_evals=BUDGET, schedule="serial")
        sol = grnm.minimize(fun, x0, has_aux=True, **options)
        return Result(sol.x, sol.aux, sol.nfev, sol.status, sol.stats)

    return eqx.filter_jit(jax.vmap(solve, (None, 0, 0, 0, 0)))


def solved(cases, results):
    return np.array([r.fun <= c.solved_below for c, r in zip(cases, results, strict=True)])


def evaluations(results):
    return np.array([int(result.nfev) for result in results])


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


@functools.cache
def _with_gradient(fun):
    return jax.jit(jax.value_and_grad(fun))


def false_successes(cases, results):
    """Successes from which BFGS with exact gradients still gains 1e-5 of the value, plus 1e-10."""
    from scipy.optimize import minimize

    found = []
    for case, result in zip(cases, results, strict=True):
        if result.status != grnm.Status.CONVERGED or result.fun <= case.solved_below:
            continue
        scale = np.maximum(np.abs(result.x), 1e-3 * np.abs(case.x0) + 1e-12)

        def scaled(u, case=case, scale=scale):
            value, gradient = _with_gradient(case.fun)(u * scale)
            return float(value), np.asarray(gradient) * scale

        with np.errstate(all="ignore"):
            options = dict(gtol=1e-14, maxiter=200)
            polished = minimize(scaled, result.x / scale, jac=True, options=options).fun
        if polished < result.fun - 1e-5 * abs(result.fun) - 1e-10:
            found.append((case.name, float(result.fun), float(polished)))
    return found
