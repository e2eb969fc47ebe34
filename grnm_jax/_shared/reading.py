"""From the arguments of `curve_fit` to a `Problem`."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._checks import is_traced, namespace
from .._geometry.precision import FIRST_STEP
from .._geometry.region import Region
from .._inputs.arrays import is_number, read_tree
from .._inputs.curves import Curves
from .._inputs.functions import numbers_in, stage_objective
from .._inputs.held import positions_of, require_apart
from .._inputs.layout import Layout, read_start
from .._inputs.names import ByName
from .._inputs.options import DEFAULT_METHOD, read_problem
from .._inputs.squares import SumOfSquares
from .._methods.grnm import GRNM
from .problem import Problem

_PARAMETER_OPTIONS = {"lower", "upper", "step", "fixed", "tied", "method"}
_OTHER_OPTIONS = {"covariance", "absolute_sigma", "schedule", "chunk_size", "devices"}
_IDLE = {"history": 0, "gather": True, "progress": False}


def accepted(options: dict[str, Any]) -> dict[str, Any]:
    """Those that have an effect."""
    given = {k: v for k, v in options.items() if v is not None and v is not _IDLE.get(k)}
    if "intervals" in given:
        raise TypeError(
            "`shared` cannot be combined with `intervals`, whose refits are of one curve at a time."
            " Use `covariance=True`, or write the whole problem as one curve."
        )
    for name in sorted(given.keys() - _PARAMETER_OPTIONS - _OTHER_OPTIONS):
        raise TypeError(
            f"`shared` cannot be combined with `{name}`. Of the options of `minimize` and `sweep`"
            f" it takes {', '.join(sorted(_PARAMETER_OPTIONS | _OTHER_OPTIONS))}."
        )
    method = given.setdefault("method", DEFAULT_METHOD)
    if not (isinstance(method, GRNM) and method.safeguards):
        raise TypeError("`shared` cannot be combined with another `method` than `GRNM()`.")
    return given


def read_global(
    fun: SumOfSquares, curves: Curves, shared: ByName, options: dict[str, Any]
) -> Problem:
    whole, count = read_start(curves.blank_inputs[0])[0], math.prod(curves.shape)
    starts, typical = _flat_starts(curves, whole, count)
    given = {name: value for name, value in options.items() if name in _PARAMETER_OPTIONS}
    request, args = read_problem(whole.unflatten(typical), curves.one(0), given)
    layout, held = request.layout, request.layout.held
    free = tuple(range(layout.size)) if held is None else held.free
    positions = positions_of(whole, shared, "shared")
    require_apart(whole, shared, "shared", () if held is None else held.tied, "tied")
    require_apart(whole, shared, "shared", tuple({*range(whole.size)} - {*free}), "fixed")

    xp = namespace(starts, typical, request)
    starts = xp.where(np.isin(range(whole.size), positions), typical, starts)
    usual = FIRST_STEP * xp.where(request.x0 == 0, 1, request.x0)
    step = abs(xp.where(xp.isnan(request.step) | (request.step == 0), usual, request.step))
    leaves, structure = jax.tree.flatten(curves.args)
    pairs = zip(leaves, structure.flatten_up_to(curves.axes), strict=True)
    objective = stage_objective(fun, args, layout, request, has_key=False, has_aux=False)
    sizes = _data_sizes(*curves.args[1:], objective.information is not None).astype(layout.dtype)
    return Problem(
        objective,
        layout,
        Region(request.lower, request.upper, None, step.astype(layout.dtype)),
        tuple(map(_placed, numbers_in(_with_rows(curves, args)))),
        starts,
        sizes,
        namespace(sizes).ldexp(np.ones((), layout.dtype), namespace(sizes).frexp(sizes.max())[1]),
        tuple(axis is not None for leaf, axis in pairs if eqx.is_array(leaf) or is_number(leaf)),
        tuple(map(free.index, positions)),
    )


def _flat_starts(curves: Curves, layout: Layout, count: int) -> tuple[Any, Any]:
    """A row for each curve, and their median."""
    p0, axes = read_tree(curves.p0, "p0"), curves.p0_axes
    if not jax.tree.leaves(axes):
        start = read_start(p0)[1]
        return namespace(start).broadcast_to(start, (count, layout.size)), start
    if not isinstance(axes, int) and jax.tree.leaves(_axes_of_others(layout, axes)):
        raise ValueError("With `shared`, only the parameters in `p0` may differ between curves.")
    starts = eqx.filter_vmap(lambda p: jnp.asarray(read_start(p)[1]), in_axes=(axes,))(p0)
    xp = namespace(starts)
    starts = xp.asarray(starts)
    is_known = xp.isfinite(starts).any(axis=0)  # Not so for a tied parameter, perhaps.
    return starts, xp.where(is_known, xp.nanmedian(xp.where(is_known, starts, 0), axis=0), np.nan)


def _axes_of_others(layout: Layout, axes: PyTree) -> PyTree:
    def of_other(other: Any, axis: Any) -> Any:
        return None if other is None else axis

    return jax.tree.map(of_other, layout.rest, axes, is_leaf=lambda node: node is None)


def _with_rows(curves: Curves, one: PyTree) -> PyTree:
    """What all the curves share is as it was staged."""

    def choose(axis: Any, rows: Any, staged: Any) -> Any:
        return staged if axis is None else rows

    return jax.tree.map(choose, curves.axes, curves.args, one, is_leaf=lambda axis: axis is None)


def _placed(leaf: Any) -> Any:
    """Or each turn would send it to the device again."""
    return jnp.asarray(leaf) if eqx.is_array(leaf) and not is_traced(leaf) else leaf


def _data_sizes(y: Any, weights: Any, are_counts: bool) -> Array:
    xp = namespace(y, weights)
    with np.errstate(all="ignore"):
        sizes = abs(y) ** 0.5 if are_counts else abs(y * (1.0 if weights is None else weights))
    sizes = xp.where(xp.isfinite(sizes), sizes, 0).reshape(len(y), -1)
    largest = sizes.max(axis=1, keepdims=True)
    return largest[:, 0] * xp.sqrt(((sizes / xp.where(largest > 0, largest, 1)) ** 2).sum(axis=1))
