"""Profile intervals: both ends of every parameter's, side by side."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from ..._codes import IntervalDoubt
from ..._inputs.intervals import Profiling
from ..._trees import first_match, repeat_while, replace, update_in_place_if
from ..._types import Flag, Scalar
from ..result.interval import Interval
from .curves import half_curve
from .end import FAILED, FOUND, LOWER, SEARCHING, End, advanced, begun, challenged
from .fit import Fit, normal_quantile
from .side import Side

_BLURRED = 0.05  # Of the threshold. Rounding of this much can move an end by 2.5% of its distance.
_USUAL_REFITS = 2  # For an end of a fit that is near enough to quadratic to have one valley.


def profile(fit: Fit, settings: Profiling) -> tuple[Interval, Flag]:
    """Also whether some refit needs the fallback."""
    layout, precision = fit.request.layout, jnp.finfo(fit.x.dtype)
    threshold, positions = _threshold(fit, settings.level), np.array(settings.positions)
    doubt = first_match(
        (~fit.is_wanted, IntervalDoubt.NO_MINIMUM),
        (~((threshold >= 0) & (threshold < jnp.inf)), IntervalDoubt.FEW_POINTS),
        (precision.eps * jnp.abs(fit.value) > _BLURRED * threshold, IntervalDoubt.ROUNDING),
        default=IntervalDoubt.NONE,
    )
    threshold = jnp.maximum(threshold, precision.tiny)  # For data that are met exactly.
    wanted = doubt == int(IntervalDoubt.NONE)
    sides, ends = _searched(fit, settings, threshold, wanted)

    is_lower, has_failed = jnp.any(ends.state == LOWER), ends.state == FAILED
    values = jax.vmap(Side.value)(sides, ends.distance)
    values = jnp.where(wanted & ~is_lower & (ends.state == FOUND), values, jnp.nan)
    unknown = jnp.full_like(fit.errors, jnp.nan)
    low, high = (unknown.at[positions].set(half) for half in jnp.split(values, 2))
    better = layout.expanded(ends.latest.x[jnp.argmax(ends.state == LOWER)])
    doubts = (is_lower, IntervalDoubt.LOWER), (jnp.any(has_failed), IntervalDoubt.FAILED_END)
    interval = Interval(
        low=low,
        high=high,
        level=jnp.asarray(settings.level, low.dtype),
        failed=jnp.sum(has_failed, dtype=jnp.int32),
        better_x=jnp.where(is_lower, better, jnp.nan),
        _doubt=first_match(*doubts, default=doubt),
    )
    needs_fallback = ~is_lower & jnp.any(has_failed & ends.is_uncertified)
    if not settings.points:
        return interval, needs_fallback

    half = functools.partial(half_curve, fit, -(-settings.points // 2), wanted)
    halves, is_uncertified = jax.vmap(half)(sides, ends)
    below, above = jnp.split(halves, 2)
    own = jnp.concatenate([below[..., ::-1], above], axis=-1)[..., : settings.points]
    curves = jnp.full((len(low), *own.shape[1:]), jnp.nan, low.dtype).at[positions].set(own)
    needs_fallback |= jnp.any(is_uncertified)
    return replace(interval, _threshold=threshold, _curves=curves), needs_fallback


def _searched(fit: Fit, settings: Profiling, threshold: Scalar, wanted: Flag) -> tuple[Side, End]:
    """The low ends come first."""
    held, level, positions = fit.request.layout.held, settings.level, settings.positions
    may_be_tied = held is not None and bool({*positions} & {*held.tied})
    deviations = fit.quantile(level) if fit.estimates_scatter else normal_quantile(level)
    signs = jnp.asarray(np.repeat([-1, 1], len(positions)), fit.x.dtype)
    side_of = functools.partial(Side.of, fit, threshold, deviations, may_be_tied)
    sides = jax.vmap(side_of)(jnp.asarray(2 * positions, jnp.int32), signs)
    first = jax.vmap(begun, (None, 0, None))(fit, sides, wanted)

    def challenge(ends: End) -> End:
        return jax.vmap(challenged, (None, 0, 0, None))(fit, sides, ends, ends.inside.x)

    def step(old: End) -> End:
        ends = jax.vmap(advanced, (None, 0, 0))(fit, sides, old)
        is_due = ~goes_on(ends) & jnp.any(
            (ends.refits > _USUAL_REFITS) | (ends.distance == jnp.inf)
        )
        return update_in_place_if(is_due & goes_on(old), challenge, ends, fit)

    def goes_on(ends: End) -> Flag:
        return jnp.any(ends.state == SEARCHING)

    return sides, repeat_while(goes_on, step, first, fit)


def _threshold(fit: Fit, level: float) -> Scalar:
    """A robust loss rises as a sum of squares would with the same sandwich errors."""
    loss, squared = fit.fun.loss, jnp.asarray(normal_quantile(level) ** 2, fit.x.dtype)
    if loss is None:
        return squared / 2
    if not fit.estimates_scatter:
        return squared
    total = fit.value
    if loss.is_robust:
        residuals = fit.evaluated(fit.fun.function)[2]
        flat, points = loss.flat(residuals), loss.count(residuals).astype(total.dtype)
        pulls, weights = loss.pulls_and_weights(flat)
        bend = (jnp.sum(weights) - 2 * (len(flat) - points)) / points  # Gaps bend as zeros do.
        total = jnp.where(bend > 0, jnp.sum(pulls**2) / (2 * bend), jnp.nan)
    return fit.quantile(level) ** 2 * total / jnp.asarray(fit.dof, total.dtype)
