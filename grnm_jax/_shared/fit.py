"""A global fit from its arguments to its result."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from .._api.each import fit_each
from .._checks import is_traced, namespace
from .._codes import Status
from .._inputs.curves import Curves
from .._inputs.layout import flat_parameters, placed
from .._inputs.names import ByName
from .._inputs.options import Driver, read_driver
from .._inputs.squares import SumOfSquares
from .._memo import filter_jit
from .._solve.solution import Solution, with_uncertainty
from .._trees import first_match, repeat_while, replace
from .errors import uncertainty, whole_sample
from .fallback import searched_on
from .problem import FitEach, Problem
from .reading import read_global
from .search import Search, begun, resumed, told

_begun, _resumed, _told = map(filter_jit, (begun, resumed, told))


def fit_globally(
    fun: SumOfSquares, curves: Curves, shared: ByName, options: dict[str, Any]
) -> Solution:
    """`options` have been arranged by label."""
    shape = curves.shape
    if not shape:
        (x, y, weights), (x_axes, _, weights_axis) = curves.args, curves.axes
        curves = curves._replace(
            shape=(1,), args=(x, y[None], weights), axes=(x_axes, 0, weights_axis)
        )
    flags = [options.get(name, False) for name in ("covariance", "absolute_sigma")]
    driver = read_driver(fun, None, options.get("schedule", "auto"), *flags)
    problem = read_global(fun, curves, shared, options)
    fit = _own_fits(problem, fun, curves, shared, options)
    is_rough = False
    if is_traced(problem, lax.iota(np.int32, 1)):
        problem = _without_derivatives(problem)
        search = _begun(problem, jax.eval_shape(fit, problem.starts))
        search = repeat_while(
            lambda old: old.running,
            lambda old: _told(problem, old, fit(old.starts)),
            search,
            problem,
        )
    else:
        search, is_rough = _on_host(problem, fit, options["method"].fallback)
    return _solution(problem, search, driver, np.bool_(is_rough), shape)


def _on_host(problem: Problem, fit: FitEach, may_fall_back: bool) -> tuple[Search, bool]:
    """Also whether the fallback had the last word."""

    def finished(search: Search) -> Search:
        while search.running:
            search = _told(problem, search, fit(search.starts))
        return search

    fits = fit(problem.starts)
    search = finished(_told(problem, _begun(problem, fits), fits))
    if not (may_fall_back and search.status == Status.UNCERTIFIED):
        return search, False
    search = searched_on(problem, search, fit)
    smooth = finished(_resumed(problem, search))
    if smooth.status == Status.UNCERTIFIED:
        return search._replace(nfev=smooth.nfev), True
    return smooth, False


def _own_fits(
    problem: Problem, fun: SumOfSquares, curves: Curves, shared: ByName, options: dict[str, Any]
) -> FitEach:
    whole, count, fixed = problem.layout.whole, math.prod(curves.shape), options.get("fixed")
    held = {"fixed": replace(shared, values=shared.values | (fixed.values if fixed else {}))}

    def pinned(start: Any) -> dict[str, Any]:
        """A run needs a parameter, so with none of its own it gets the shared in a closed box."""
        positions, box = problem.shared_in_whole, {}
        for name, far in {"lower": -np.inf, "upper": np.inf}.items():
            given = whole.flatten(options.get(name, far), name, far)
            box[name] = placed(given, positions.tolist(), start[positions])
        return box

    def fit(starts: Any) -> Solution:
        starts = namespace(starts).asarray(starts)
        p0 = whole.unflatten(starts)
        axes = jax.tree.map(lambda leaf: 0 if eqx.is_inexact_array(leaf) else None, p0)
        each = curves._replace(shape=(count,), p0=p0, p0_axes=axes)
        own = options | (held if problem.own else pinned(starts[0]))
        fits = fit_each(fun, each, p0, own if is_traced(starts) else own | {"progress": False})
        x = flat_parameters(fits.x, (count,))
        residuals: Any = fits.residuals
        if np.iscomplexobj(residuals):  # As the objective gives them.
            residuals = residuals.real, residuals.imag
        unused = dict.fromkeys(("stderr", "covariance", "_spreads", "state"))
        return replace(fits, x=x, residuals=residuals, **unused)

    return fit


@filter_jit
def _solution(
    problem: Problem, search: Search, driver: Driver, is_rough: Any, shape: tuple[int, ...]
) -> Solution:
    fits, whole = search.best.fits, problem.layout.whole
    status = first_match((fits.success, search.status), default=fits.status)
    success = status == int(Status.CONVERGED)
    x = fits.x.at[:, problem.shared_in_whole].set(search.best.shared)
    fits = replace(fits, x=x, status=status, success=success, nfev=search.nfev)
    fits = replace(fits, stopped_by={name: met & success for name, met in fits.stopped_by.items()})
    sample = whole_sample(problem, search, driver.scatter)
    fits = replace(fits, _sample=jax.tree.map(lambda a: jnp.broadcast_to(a, status.shape), sample))
    if driver.covariance:
        fits = with_uncertainty(fits, uncertainty(problem, search, driver, is_rough))
    fits = jax.tree.map(lambda array: array.reshape(shape + array.shape[1:]), fits)
    rest = jax.tree.map(
        lambda a: jnp.broadcast_to(a, shape + a.shape) if eqx.is_array(a) else a, whole.rest
    )
    fits = replace(fits, residuals=problem.loss.shown(fits.residuals))
    stderr = None if fits.stderr is None else whole.parameters(fits.stderr)
    return replace(fits, x=eqx.combine(whole.parameters(fits.x), rest), stderr=stderr)


def _without_derivatives(tree: PyTree) -> PyTree:
    arrays, rest = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(_refusing_derivatives(arrays), rest)


@jax.custom_jvp
def _refusing_derivatives(arrays: PyTree) -> PyTree:
    return arrays


@_refusing_derivatives.defjvp
def _(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "A fit with `shared` has no gradients. Pass its inputs through `jax.lax.stop_gradient`, or"
        " write the whole problem for `least_squares`."
    )
