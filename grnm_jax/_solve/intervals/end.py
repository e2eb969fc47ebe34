"""The search for one end of a profile interval.

It seeks the distance from the fit at which the root of the rise, over that of the threshold, is 1.
That root is nearly linear in the distance, so interpolation finds it in a refit or two.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._geometry.precision import rounding, touching
from ..._trees import first_match, select
from ..._types import Count, Flag, Scalar, Vector
from ..refits import sidesteps
from .fit import Fit
from .side import Side

SEARCHING, FOUND, FAILED, LOWER = range(4)

# An end is interpolated from a root this near to 1, if that is within this share of its distance.
_NEAR, _ERROR = 0.03, 0.004
_CLOSED = 1e-3  # The width of a bracket around a wall or a jump, against the distance.
_GROWTH = 4.0  # Of the distance, from one refit to the next.
_FAR = 1e3  # Against the parameter and its first distance. Further out, float32 models cancel.
_LEVEL = 30.0  # So many more gains like the latest must not reach the threshold.
_DEEPER = 0.01  # Of the threshold. A smaller fall moves an end by about `_ERROR` at most.
_FAINT = 0.1  # A smaller root along the slopes says that the guess had the wrong scale.
_MOST_REFITS, _FREE_STEPS, _PROBES = 60, 5, 4


class Point(NamedTuple):
    distance: Scalar
    root: Scalar
    ratio: Scalar
    """Of those two. At the fit itself it comes from the standard error, if there is one."""
    x: Vector


class End(NamedTuple):
    state: Count
    distance: Scalar
    """Of the next refit, or of the end once that is found."""
    latest: Point
    slopes: Vector
    """Of the free parameters against the distance."""
    inside: Point
    """The furthest that is known to be below the threshold."""
    outside: Scalar
    """The nearest distance that seems to be above it, or inf."""
    least: Scalar
    far: Scalar
    """The shortest distance that matters, and the one from which a level profile has no end."""
    refits: Count
    is_uncertified: Flag


def begun(fit: Fit, side: Side, wanted: Flag) -> End:
    """Along the slopes, plain evaluations come close to the profile, and cost far less."""

    def probe(distance: Scalar, _: None) -> tuple[Scalar, None]:
        distance = jnp.minimum(distance, side.room)
        x = side.point(fit, distance, fit.x + distance * side.slopes)
        root = side.root(fit, fit.problem.tried(x, wanted).fun)
        factor = jnp.minimum(1 / root, jnp.where(root < _FAINT, _FAINT**-2, 2))
        return distance * jnp.where(root < jnp.inf, factor, 1), None

    distance, _ = lax.scan(probe, side.guess + 0 * side.threshold, length=_PROBES)
    precision, zero = jnp.finfo(distance.dtype), jnp.zeros_like(distance)
    size = jnp.maximum(jnp.abs(side.centre), jnp.minimum(distance, side.guess))
    least = jnp.maximum(2 * precision.eps * size, precision.tiny)
    origin = Point(zero, zero, jnp.where(side.has_error, side.guess, jnp.nan), fit.x)
    cases = (wanted & side.is_level, FAILED), (wanted & (side.room > 0), SEARCHING)
    return End(
        state=first_match(*cases, default=FOUND),
        distance=jnp.fmin(jnp.maximum(distance, least), side.room),
        latest=origin,
        slopes=side.slopes,
        inside=origin,
        outside=zero + jnp.inf,
        least=least,
        far=_FAR * jnp.maximum(size, distance),
        refits=jnp.int32(0),
        is_uncertified=jnp.asarray(False),
    )


def advanced(fit: Fit, side: Side, old: End) -> End:
    """After one more refit."""
    searching, distance = old.state == SEARCHING, old.distance
    refit = side.refit(fit, distance, _start(fit, side, old), searching)
    root = side.root(fit, refit.fun)
    new = Point(distance, root, distance / root, refit.x)
    # Any value below the threshold is proof. One above it counts only if the refit can be trusted.
    is_inside, is_wall = new.root <= 1, refit.is_wall
    inside = select(is_inside, new, old.inside)
    beyond = jnp.where(old.outside > distance, old.outside, jnp.inf)
    outside = jnp.where(is_inside, beyond, distance)

    run, (crossing, error) = distance - old.latest.distance, _crossing(old.latest, new)
    is_near = (error <= _ERROR * distance) & (jnp.abs(new.root - 1) <= _NEAR)
    width = jnp.maximum(_CLOSED * distance, old.least)
    is_closed = outside - inside.distance <= width
    # A refit from further away may have missed the valley, so a jump must show from close by.
    is_jump = is_closed & ~is_inside
    gain = new.root**2 - old.inside.root**2
    is_level = (distance >= old.far) & (outside == jnp.inf) & (_LEVEL * gain < 1 - new.root**2)
    is_open = is_inside & ((distance >= side.room) | is_level)

    fall = fit.value - refit.fun > _DEEPER * side.threshold + rounding(fit.value)
    has_moved = jnp.any(jnp.abs(refit.x - fit.x) > touching(fit.x, fit.box.step))
    state = first_match(
        (fall & has_moved, LOWER),
        (is_open | ((is_near | is_jump) & (refit.converged | is_wall)), FOUND),
        (is_near | is_jump | (old.refits + 1 >= _MOST_REFITS), FAILED),
        default=SEARCHING,
    )
    at_wall = jnp.where(distance >= side.room, distance, inside.distance)
    end = jnp.where(is_near, crossing, jnp.where(is_wall, at_wall, distance))
    end = jnp.where(is_open, jnp.inf, end)
    trial = jnp.where(is_closed, outside, _next(crossing, inside.distance, outside, old))
    is_finite = new.root < jnp.inf
    slopes = jnp.where(is_finite & (jnp.abs(run) > width), (new.x - old.latest.x) / run, old.slopes)
    result = old._replace(
        state=state,
        distance=jnp.where(state == FOUND, end, jnp.minimum(trial, side.room)),
        latest=select(is_finite, new, old.latest),
        slopes=slopes,
        inside=inside,
        outside=outside,
        refits=old.refits + 1,
        is_uncertified=old.is_uncertified | refit.is_uncertified,
    )
    return select(searching, result, old)


def challenged(fit: Fit, side: Side, old: End, rivals: Float[Array, "ends n"]) -> End:
    """Other profiles may have reached a valley in which this end lies further out."""

    def tried(rival: Vector) -> Point:
        own = side.sign * (fit.request.layout.expanded(rival)[side.position] - side.centre)
        distance = jnp.minimum(jnp.maximum(own, (1 + _NEAR) * old.distance), side.room)
        section = side.section(fit, distance, rival)
        x, is_met = section.placed(section.others(rival))
        root = side.root(fit, fit.problem.tried(x, is_met & is_open).fun)
        return Point(distance, root, jnp.nan * root, x)

    is_open = (old.state == FOUND) & (old.distance < side.room) & (old.refits < _MOST_REFITS)
    points = lax.map(tried, rivals)
    best = jax.tree.map(lambda rows: rows[jnp.argmin(points.root)], points)
    new = old._replace(
        state=jnp.int32(SEARCHING),
        distance=jnp.minimum(best.distance * (1 + _NEAR), side.room),
        latest=best,
        slopes=jnp.zeros_like(old.slopes),
        inside=best,
        outside=jnp.full_like(old.outside, jnp.inf),
    )
    return select(is_open & (best.root <= 1), new, old)


def _crossing(old: Point, new: Point) -> tuple[Scalar, Scalar]:
    """By a hyperbola through the fit and these two, and how far their secant differs from that.

    Unlike a parabola, it also suits a profile that levels off.
    """
    run = new.distance - old.distance
    secant = new.distance + (1 - new.root) * run / (new.root - old.root)
    hyperbola = new.distance + (new.ratio - new.distance) / (1 - (new.ratio - old.ratio) / run)
    error = jnp.abs(jnp.where(jnp.isnan(hyperbola), new.distance, hyperbola) - secant)
    return jnp.where(hyperbola > 0, hyperbola, secant), error


def _next(crossing: Scalar, inside: Scalar, outside: Scalar, old: End) -> Scalar:
    """Where interpolation creeps, every other step halves the bracket."""
    furthest = _GROWTH * inside
    beyond = jnp.where(crossing > inside, jnp.minimum(crossing, furthest), furthest)
    beyond = jnp.where(old.refits < _FREE_STEPS, beyond, jnp.maximum(beyond, 2 * inside))
    is_taken = (crossing > inside) & (crossing < outside)
    is_taken &= (old.refits < _FREE_STEPS) | (lax.rem(old.refits, jnp.int32(2)) == 0)
    middle = jnp.where(inside > 0, (inside + outside) / 2, outside / _GROWTH**2)
    return jnp.where(outside == jnp.inf, beyond, jnp.where(is_taken, crossing, middle))


def _start(fit: Fit, side: Side, end: End) -> Vector:
    """Along the latest slopes, unless the furthest point inside is better as it stands."""
    ahead = end.latest.x + (end.distance - end.latest.distance) * end.slopes
    ahead = select(jnp.all(jnp.isfinite(ahead)), ahead, end.inside.x)
    sides = jnp.diag(fit.box.step * (end.distance - end.inside.distance) / side.guess)
    starts = jnp.vstack([ahead, end.inside.x, sidesteps(end.inside.x, sides)])
    starts = jax.vmap(lambda x: side.point(fit, end.distance, x))(starts)
    most = jnp.where((end.state == SEARCHING) & side.is_free, len(starts), 0)
    return fit.problem.lowest_of(starts, 2, most).x
