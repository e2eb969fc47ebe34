"""Refusing the data of a fit if the dtype cannot hold what they say."""

import functools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._checks import is_traced, warn
from .models import is_integer
from .points import Points, Shape, axes_of_points
from .stored import Rows, checked, is_any_array, rows_of

# The range against the rounding. That of y only adds to its noise, but that of x moves the
# features, which may be far narrower than its range.
_LEAST_RESOLUTION, _SAFE_RESOLUTION = 1e2, 1e3
_JITTER = 1e3 * np.finfo(float).eps  # What float64's own arithmetic leaves in a constant.


class _Flaws(NamedTuple):
    """Of some curves. One that is all zeros or all gaps is neither flawed nor sound."""

    is_flawed: np.ndarray
    any_is_sound: bool
    reason: str


def with_magnitudes_checked(points: Points, axes: Points, keeps_integers: bool) -> Points:
    """A curve that is lost among sound ones gets inf, so that it fails alone.

    A stored array is checked as it is read.
    """
    (x, y, weights), first = points, int(axes[1] is not None)
    shape = y.shape[first:]

    def checked_predictor(path: Any, axis: int | None, leaf: Any) -> Any:
        if not is_any_array(leaf) or is_traced(leaf) or (keeps_integers and is_integer(leaf)):
            return leaf
        name, first = "x" + jax.tree_util.keystr(path), int(axis is not None)
        return checked(leaf, lambda values, _: _held(values, name, shape, first))

    x = jax.tree.map_with_path(checked_predictor, axes[0], x, is_leaf=lambda axis: axis is None)
    if is_traced(y, weights):
        return x, y, weights

    def flaws(values: Any, runs: range) -> _Flaws:
        own = weights if axes[2] is None else rows_of(weights, runs)
        return _flaws(np.reshape(values, (len(runs) if first else 1, *shape)), own)

    @functools.cache
    def any_is_sound() -> bool:
        parts: Iterable[range] = y.parts if isinstance(y, Rows) else ()
        return any(flaws(y.read(part), part).any_is_sound for part in parts)

    def checked_curves(values: Any, runs: range) -> Any:
        if np.isinf(values).any():
            warn("`y` holds inf, so such a curve fails. To leave those points out, make them NaN.")
        found = flaws(values, runs)
        if not found.is_flawed.any():
            return values
        if not (found.any_is_sound or any_is_sound()):
            raise ValueError(found.reason)
        warn(f"Some curves fail. In those, {found.reason}")
        return np.where(found.is_flawed.reshape(-1, *[1] * len(shape)), np.inf, values)

    return x, checked(y, checked_curves), weights


def _held(x: Any, name: str, shape: Shape, first: int) -> Any:
    along = tuple(first + k for k in axes_of_points(x.shape[first:], shape))
    if not along or x.dtype.kind not in "fiu":
        return x
    # One that comes in float32 may have been rounded before, or may be exact.
    is_rounded = x.dtype == jnp.result_type(float) == np.float32
    resolutions = _resolutions(np.asarray(x), along, is_rounded)
    if not is_rounded and np.any(resolutions < _LEAST_RESOLUTION):
        raise ValueError(_lost(name))
    if np.any(resolutions < (_LEAST_RESOLUTION if is_rounded else _SAFE_RESOLUTION)):
        warn(f"The fit may be wrong if it rests on fine differences. {_lost(name)}")
    return x


def _flaws(y: np.ndarray, weights: Any) -> _Flaws:
    if np.iscomplexobj(y):
        y, weights = (
            np.stack([np.real(y), np.imag(y)], -1),
            None if weights is None else weights[..., None],
        )
    dtype, rows = jnp.result_type(float), y.reshape(len(y), math.prod(y.shape[1:]))
    limits = np.finfo(dtype)
    high, low = (extreme.reduce(rows, axis=1).astype(float) for extreme in (np.fmax, np.fmin))
    sizes = np.maximum(high, -low)
    with np.errstate(all="ignore"):
        is_lost = high - low < _LEAST_RESOLUTION * float(limits.eps) * sizes
    is_lost |= (sizes > float(limits.max)) | (sizes < _SAFE_RESOLUTION * float(limits.tiny))
    is_lost[is_lost] = _resolutions(rows[is_lost], (1,)) < _LEAST_RESOLUTION
    if weights is not None:
        sizes = np.fmax.reduce(np.abs(y * np.asarray(weights)).reshape(rows.shape), axis=1)
    # Squares that underflow would make any start look like a perfect fit.
    is_faint = (sizes > 0) & (sizes < 1e4 * float(limits.tiny) ** 0.5)
    reason = _lost("y")
    if is_faint.any():
        reason = (
            f"`y` is at most {sizes[is_faint].max():.2g}, so its residuals' squares would vanish in"
            f" {dtype}. Rescale it, or pass its scale as `sigma`."
        )
    return _Flaws(is_lost | is_faint, bool(np.any(~is_lost & ~is_faint & (sizes > 0))), reason)


def _resolutions(array: np.ndarray, along: tuple[int, ...], is_rounded: bool = False) -> np.ndarray:
    """Each curve's range against its rounding to JAX's floats. NaN if it is constant."""
    dtype = jnp.result_type(float)
    if np.can_cast(array.dtype, dtype) and not is_rounded:
        return np.array(np.inf)
    with np.errstate(all="ignore"):
        values = np.where(np.isfinite(array), array, np.nan).astype(float, copy=False)
        held = values.astype(dtype)
        held[np.abs(held) < np.finfo(dtype).tiny] = 0  # As XLA has it.
        errors = np.abs(np.spacing(held) / 2 if is_rounded else held - values)
        high, low = np.fmax.reduce(values, along), np.fmin.reduce(values, along)
        resolutions = (high - low) / np.fmax.reduce(errors, along)
        return np.where(high - low > _JITTER * np.abs(high), resolutions, np.nan)


def _lost(name: str) -> str:
    return (
        f"{jnp.result_type(float)} cannot hold `{name}`: its rounding would hide too much of how it"
        f" varies. Centre and rescale `{name}` first, as by subtracting its mean, or use float64 by"
        " turning on `jax_enable_x64`."
    )
