"""Profile intervals: both ends of every parameter's, side by side."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._codes import IntervalDoubt
from ..._geometry.region import Region
from ..._inputs.intervals import Profiling
from ..._trees import first_match, repeat_while
from ..._types import Count, Flag, Scalar, Vector
from ..result.interval import Interval
from .end import FAILED, FOUND, LOWER, SEARCHING, End, Side, advanced, begun
from .refit import Fit, normal_quantile

_BLURRED = 0.05  # Of the threshold. Rounding of this much can move an end by 2.5% of its distance.
_BEYOND = 1.3  # How far a kept curve goes, against the end.


def profile(fit: Fit, settings: Profiling, wanted: Flag) -> tuple[Interval, Flag]:
    """Also whether some end needs the fallback."""
    layout, level, dtype = fit.request.layout, settings.level, fit.x.dtype
    centre, threshold = layout.expanded(fit.x), _threshold(fit, level)
    tied = () if layout.held is None else layout.held.tied
    varied = range(len(centre)) if layout.held is None else (*layout.held.free, *tied)
    positions = np.array([k for k in settings.positions if k in varied], np.int32)
    doubt = first_match(
        (~wanted, IntervalDoubt.NO_MINIMUM),
        (~((threshold >= 0) & (threshold < jnp.inf)), IntervalDoubt.FEW_POINTS),
        (jnp.finfo(dtype).eps * jnp.abs(fit.value) > _BLURRED * threshold, IntervalDoubt.ROUNDING),
        default=IntervalDoubt.NONE,
    )
    threshold = jnp.maximum(threshold, jnp.finfo(dtype).tiny)  # For data that are met exactly.
    ends = jnp.stack(
        [jnp.where(np.isin(range(len(centre)), settings.positions), centre, jnp.nan)] * 2
    )
    better, failed, needs_fallback = centre * jnp.nan, jnp.int32(0), jnp.asarray(False)
    curves = (
        jnp.full((len(centre), 2, settings.points), jnp.nan, dtype) if settings.points else None
    )

    if len(positions):
        is_tied, wanted = bool(np.isin(positions, tied).any()), doubt == int(IntervalDoubt.NONE)
        deviations = fit.quantile(level) if fit.estimates_scatter else normal_quantile(level)
        start = functools.partial(_start, fit, threshold, deviations, is_tied, wanted)
        signs = jnp.asarray(np.repeat([-1, 1], len(positions)), dtype)
        sides, first = jax.vmap(start)(jnp.asarray(np.tile(positions, 2)), signs)
        last = repeat_while(
            lambda old: jnp.any(old.state == SEARCHING),
            functools.partial(jax.vmap(advanced, (None, 0, 0)), fit, sides),
            first,
            fit,
        )
        found = jnp.where(last.state == FOUND, jax.vmap(Side.value)(sides, last.distance), jnp.nan)
        ends = ends.at[:, positions].set(found.reshape(2, -1))
        is_lower, failed = (
            jnp.any(last.state == LOWER),
            jnp.sum(last.state == FAILED, dtype=jnp.int32),
        )
        lowest = layout.expanded(last.latest.x[jnp.argmax(last.state == LOWER)])
        better = jnp.where(is_lower, lowest, better)
        needs_fallback = ~is_lower & jnp.any((last.state == FAILED) & last.is_uncertified)
        doubt = first_match(
            (is_lower, IntervalDoubt.LOWER), (failed > 0, IntervalDoubt.FAILED_END), default=doubt
        )
        if curves is not None:
            own, is_uncertified = _curves(fit, sides, first, last, settings.points, wanted)
            curves, needs_fallback = curves.at[positions].set(own), needs_fallback | is_uncertified

    is_sound = (doubt == int(IntervalDoubt.NONE)) | (doubt == int(IntervalDoubt.FAILED_END))
    low, high = jnp.where(is_sound, ends, jnp.nan)
    kept = (None, None) if curves is None else (threshold, curves)
    return Interval(
        low, high, jnp.asarray(level, dtype), failed, better, doubt, *kept
    ), needs_fallback


def _threshold(fit: Fit, level: float) -> Scalar:
    """A robust loss rises as a sum of squares would with the same sandwich errors."""
    loss, squared = fit.fun.loss, jnp.asarray(normal_quantile(level) ** 2, fit.x.dtype)
    if loss is None:
        return squared / 2
    if not fit.estimates_scatter:
        return squared
    total = fit.value
    if loss.is_robust:
        residuals = fit.traced(fit.fun.function).one_at_a_time(fit.x)[2]
        flat, points = loss.flat(residuals), loss.count(residuals).astype(total.dtype)
        pulls, weights = loss.pulls_and_weights(flat)
        bend = (jnp.sum(weights) - 2 * (len(flat) - points)) / points  # Gaps bend as zeros do.
        total = jnp.where(bend > 0, jnp.sum(pulls**2) / (2 * bend), jnp.nan)
    return fit.quantile(level) ** 2 * total / jnp.asarray(fit.dof, total.dtype)


def _start(
    fit: Fit,
    threshold: Scalar,
    deviations: Scalar | float,
    is_tied: bool,
    wanted: Flag,
    position: Count,
    sign: Scalar,
) -> tuple[Side, End]:
    """The covariance, where there is one, says how far the end is and how the others follow."""
    layout, box = fit.request.layout, fit.box
    centre = layout.expanded(fit.x)[position]
    follows = jax.jacfwd(layout.expanded)(fit.x)[position]
    effects = jnp.where(box.widths > 0, jnp.abs(follows) * box.step, 0)
    pivot = jnp.argmax(effects).astype(jnp.int32)
    whole = (
        box
        if layout.held is None
        else Region(layout.held.lower, layout.held.upper, None, fit.errors)
    )
    bound = jnp.where(sign > 0, *whole.corners[::-1])[position]
    side = Side(position, pivot, centre, sign, bound, threshold, is_tied)

    error = fit.errors[position]
    slopes = fit.free_part(jnp.nan_to_num(fit.correlation[position] * fit.errors) / error)
    alone = jnp.where(lax.iota(jnp.int32, len(slopes)) == pivot, 1 / follows, 0)
    guess = jnp.where(error > 0, deviations * error, effects[pivot])
    ratio = jnp.where(error > 0, guess, jnp.nan)
    end = begun(fit, side, guess, ratio, sign * jnp.where(error > 0, slopes, alone), wanted)
    is_constant = ~(effects[pivot] > 0)
    return side, end._replace(
        state=jnp.where(is_constant, FOUND, end.state),
        distance=jnp.where(is_constant, 0, end.distance),
    )


def _curves(
    fit: Fit, sides: Side, first: End, last: End, points: int, wanted: Flag
) -> tuple[Float[Array, "parameters 2 points"], Flag]:
    """Evenly spaced, to a little beyond the ends. Each refit starts from its neighbour's result."""
    has_end = (last.state == FOUND) & (last.distance < jnp.inf)
    reach = jnp.where(last.state == LOWER, last.latest.distance, first.distance / _BEYOND * 4)
    reach = jnp.minimum(_BEYOND * jnp.where(has_end, last.distance, reach), sides.room)
    count = -(-points // 2)

    def along(side: Side, reach: Scalar, slopes: Vector) -> tuple[Array, Array]:
        def refit(
            old: tuple[Vector, Vector], distance: Scalar
        ) -> tuple[tuple[Vector, Vector], tuple]:
            x, change = old
            new = side.refit(fit, distance, side.point(fit, distance, x + change), wanted)
            rise = jnp.where(new.converged, new.fun - fit.value, jnp.nan)
            moved = jnp.where(new.fun < jnp.inf, new.x, x + change)
            return (moved, moved - x), (jnp.stack([side.value(distance), rise]), new.is_uncertified)

        distances = reach * jnp.linspace(0, 1, count + 1, dtype=reach.dtype)[1:]
        return lax.scan(refit, (fit.x + 0 * slopes, distances[0] * slopes), distances)[1]

    halves, is_uncertified = jax.vmap(along)(sides, reach, first.slopes)
    below, above = jnp.split(jnp.swapaxes(halves, 1, 2), 2)
    return jnp.concatenate([below[..., ::-1], above], axis=-1)[..., :points], jnp.any(
        is_uncertified
    )
