"""How well a fit describes its data. A run keeps a few counts, and the rest follows on demand."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from ..._checks import namespace
from ..._codes import Scatter


class Sample(eqx.Module):
    free: Int[Array, "..."]
    """The parameters, less one for each that is held and for each independent equality."""
    points: Int[Array, "..."] | None = None
    scatter: Int[Array, "..."] | None = None
    """For a sum of squares."""
    total: Float[Array, "..."] | None = None
    """For a global fit, the sum over its curves. The counts are then those of all."""


def dof(sample: Sample | None) -> Any:
    if sample is None or sample.points is None:
        return None
    xp = namespace(sample)
    return xp.asarray(sample.points) - xp.asarray(sample.free)


def redchi(sample: Sample | None, fun: Any) -> Any:
    if sample is None or (spare := dof(sample)) is None:
        return None
    xp, value = _value(sample, fun)
    return value / xp.where(spare > 0, spare.astype(value.dtype), np.nan)


def criterion(sample: Sample | None, fun: Any, is_bayesian: bool) -> Any:
    """-2 ln L plus a penalty, without the terms that are the same for every model of the data."""
    if sample is None or (is_bayesian and sample.points is None):
        return None
    xp, value = _value(sample, fun)
    free = xp.asarray(sample.free).astype(value.dtype)
    if sample.points is None:
        return 2 * value + 2 * free
    points = xp.asarray(sample.points).astype(value.dtype)
    with np.errstate(all="ignore"):
        estimated = xp.where(points > free, points * xp.log(value / points), np.nan)
        misfit = xp.where(xp.asarray(sample.scatter) == int(Scatter.ESTIMATED), estimated, value)
        return misfit + free * (xp.log(points) if is_bayesian else 2)


def _value(sample: Sample, fun: Any) -> tuple[Any, Any]:
    """Known numbers stay in NumPy, which compiles nothing."""
    xp = namespace(sample, fun)
    return xp, xp.asarray(fun if sample.total is None else sample.total)


def correlation(covariance: Any, errors: Float[Any, "... n"]) -> Float[Any, "... n n"]:
    """A parameter whose error is zero goes with no other."""
    xp = namespace(covariance, errors)
    covariance, is_held = xp.asarray(covariance), errors == 0
    roots = xp.sqrt(xp.diagonal(covariance, axis1=-2, axis2=-1))
    with np.errstate(all="ignore"):
        # The errors outlast a variance that has left the dtype's range.
        roots = xp.where((roots > 0) & (roots < np.inf), roots, np.nan)
        scaled = xp.clip(covariance / roots[..., :, None] / roots[..., None, :], -1, 1)
    is_own = xp.broadcast_to(np.eye(errors.shape[-1], dtype=bool), scaled.shape)
    scaled = xp.where(is_held[..., :, None] | is_held[..., None, :], 0, scaled)
    return xp.where(is_own & ~xp.isnan(errors)[..., None], 1, scaled)
