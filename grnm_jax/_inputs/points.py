"""The data of `curve_fit` as arrays, and how their shapes go together."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .arrays import is_number, lists_to_arrays, read_array, read_data
from .gaps import Points
from .stored import Stored, is_any_array, is_stored, leave_stored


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
