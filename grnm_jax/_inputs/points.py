"""The data of `curve_fit` as arrays: their shapes, and which points count with what weights."""

import dataclasses
import functools
import math
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._checks import enforce, is_traced, namespace
from .arrays import is_number, lists_to_arrays, read_array, read_data
from .stored import Rows, Stored, is_any_array, is_stored, leave_stored, rows_of, with_blanks

# x, y, and sigma or the weights; or for each of their arrays, 0 if it has a row for each curve.
Points: TypeAlias = tuple[PyTree, Any, Any]


def read_points(x: PyTree, y: Any, sigma: Any) -> Points:
    """With NaN for what is masked. `sigma` is one curve's, or has as many axes as `y`."""
    y = _read(y, "y")
    if np.iscomplexobj(y):
        raise TypeError("`y` is complex. Join its real and imaginary parts along the last axis.")
    size = math.prod(y.shape)
    if y.ndim == 0 or size == 0 or y.shape[-1] == 1 < size:
        raise ValueError(f"`y` must have its points along the last axis, got shape {y.shape}.")
    x = leave_stored(x, "x", _unmasked)
    x = jax.tree.map(lambda a: _unmasked(a, "x") if np.ma.isMaskedArray(a) else a, x)
    x = list(x) if type(x) is tuple and all(is_number(a) and not np.ndim(a) for a in x) else x
    x = read_data(lists_to_arrays(x), "x", floats=False)
    return x, y, None if sigma is None else _fit_to(_read(sigma, "sigma"), y.shape)


def _read(value: Any, name: str) -> Any:
    return Stored.of(value, name, _unmasked) if is_stored(value) else _unmasked(value, name)


def _unmasked(value: Any, name: str) -> Any:
    if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        value = np.ma.stack(value)
    if np.ma.isMaskedArray(value):
        value = np.ma.filled(value.astype(np.result_type(value, np.float32)), np.nan)
    return read_data(read_array(value, name), name)


def _fit_to(sigma: Any, shape: tuple[int, ...]) -> Any:
    pairs = zip(sigma.shape[::-1], shape[::-1], strict=False)
    if sigma.ndim <= len(shape) and all(own in (1, size) for own, size in pairs):
        if sigma.shape == shape[:-1] and math.prod(sigma.shape) > 1:
            raise ValueError(
                f"`sigma` has shape {sigma.shape}, and `y` has shape {shape}. Give `sigma[None]` if"
                " its last axis is the points, or `sigma[..., None]` for one number per curve."
            )
        return sigma if sigma.ndim <= 1 else _with_new_axes(sigma, len(shape) - sigma.ndim, 0)
    if sigma.shape == shape[:-1]:
        return _with_new_axes(sigma, 0, 1)
    raise ValueError(
        f"`sigma` has shape {sigma.shape}, and `y` has shape {shape}. Give one number, or one per"
        " point, per curve or both."
    )


def _with_new_axes(array: Any, before: int, after: int) -> Any:
    if isinstance(array, Stored):
        return array.with_new_axes(before, after)
    return array.reshape((1,) * before + array.shape + (1,) * after)


def begins_with(leaf: Any, shape: tuple[int, ...]) -> bool:
    return is_any_array(leaf) and leaf.shape[: len(shape)] == shape


def is_per_curve(leaf: Any, shape: tuple[int, ...], points: int) -> bool:
    """An axis as long as the curves is taken for their points first."""
    if not is_any_array(leaf) or points not in leaf.shape[len(shape) :]:
        return begins_with(leaf, shape) and shape != (points,)
    return all(own in (1, size) for own, size in zip(leaf.shape, shape, strict=False))


def weighed(points: Points, axes: Points) -> Points:
    """x without NaN, y with NaN at every point that is left out, and 1/sigma or None."""
    leaves, structure = jax.tree.flatten(points)
    stored = [leaf for leaf in leaves if isinstance(leaf, Rows)]
    if not stored:
        return _weighed(points, axes)
    is_own = [axis is not None for axis in structure.flatten_up_to(axes)]

    def of_rows(given: list[Any], runs: range) -> list[Any]:
        rows = [rows_of(a, runs) if own else a for a, own in zip(given, is_own, strict=True)]
        return jax.tree.leaves(_weighed(structure.unflatten(rows), axes))

    chunk = functools.lru_cache(1)(functools.partial(of_rows, leaves))  # All its arrays need it.
    count, grain = stored[0].shape[0], max(rows.grain for rows in stored)

    def unread(k: int, like: np.ndarray) -> Rows:
        # Any chunk may have gaps.
        needs_nan = leaves[k] is points[1] and sum(is_own) > 1
        dtype = np.result_type(like, np.nan) if needs_nan else like.dtype
        shape = count, *like.shape[1:]
        return Rows(shape, dtype, lambda runs: chunk(runs)[k].astype(dtype, copy=False), grain)

    forms = enumerate(of_rows(with_blanks(leaves), range(0)))
    return structure.unflatten(unread(k, like) if is_own[k] else like for k, like in forms)


def with_scale_checked(points: Points) -> Points:
    """Squares that underflow would make any start look like a perfect fit."""
    x, y, weights = points
    if not isinstance(y, Rows):
        if not is_traced(y, weights):
            _require_scale(_largest(y, weights))
        return points
    is_checked = False

    def largest_in(runs: range) -> float:
        return _largest(y.read(runs), weights.read(runs) if isinstance(weights, Rows) else weights)

    def read(runs: range) -> np.ndarray:
        nonlocal is_checked
        largest = 0 if is_checked else largest_in(runs)
        if largest > 0:
            # Any one curve that is large enough will do, so look on until there is one.
            others = iter(y.parts)
            while largest < _least_scale() and (part := next(others, None)):
                largest = np.fmax(largest, largest_in(part))
            _require_scale(largest)
            is_checked = True
        return y.read(runs)

    return x, dataclasses.replace(y, read=read), weights


def _largest(y: Any, weights: Any) -> float:
    sizes = np.abs(y if weights is None else np.asarray(y) * np.asarray(weights))
    return np.fmax.reduce(np.ravel(sizes))


def _least_scale() -> float:
    return 1e4 * np.finfo(jnp.result_type(float)).tiny ** 0.5


def _require_scale(largest: float) -> None:
    if 0 < largest < _least_scale():
        raise ValueError(
            f"`y` is at most {largest:.2g}, so its residuals' squares would vanish in"
            f" {jnp.result_type(float)}. Rescale it, or pass its scale as `sigma`."
        )


def _weighed(points: Points, axes: Points) -> Points:
    x, y, sigma = points
    leaves, structure = jax.tree.flatten(x)
    for k, (leaf, axis) in enumerate(zip(leaves, structure.flatten_up_to(axes[0]), strict=True)):
        if eqx.is_inexact_array(leaf) and (is_traced(leaf) or np.isnan(leaf).any()):
            leaves[k], y = _without_gaps(leaf, y, is_own=axis is not None)
    if sigma is None:
        return structure.unflatten(leaves), y, None

    xp = namespace(sigma, y)
    if is_traced(sigma) or not np.isfinite(sigma).all():
        y = xp.where(xp.isfinite(sigma), y, np.nan)
    message = "`sigma` must be positive. To leave a point out, make its `y` or `sigma` NaN."
    enforce([((sigma > 0) | xp.isnan(y), message)])
    weights = xp.where(sigma > 0, 1 / xp.where(sigma > 0, sigma, 1), np.inf)
    return structure.unflatten(leaves), y, xp.where(xp.isnan(sigma), 0, weights)


def _without_gaps(x: Any, y: Any, is_own: bool) -> tuple[Any, Any]:
    """The model sees its curve's largest x in a gap, which keeps padded times in order."""
    own, xp = range(int(is_own), x.ndim), namespace(x, y)
    axis = next((k for k in reversed(own) if x.shape[k] == y.shape[-1]), None)
    if axis is None:
        return x, y
    gaps = xp.isnan(x)
    largest = xp.where(gaps, -np.inf, x).max(axis, keepdims=True)
    filled = xp.where(gaps, xp.where(largest > -np.inf, largest, 0), x)
    return filled, xp.where(gaps.any(tuple(k for k in own if k != axis)), np.nan, y)
