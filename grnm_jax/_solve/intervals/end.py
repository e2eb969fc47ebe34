"""The search for one end of a profile interval.

It seeks the distance from the fit at which the root of the rise, over that of the threshold, is 1.
That root is nearly linear in the distance, so interpolation finds it in a refit or two.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from ..._codes import Status
from ..._geometry.precision import rounding, touching
from ..._geometry.vertices import row
from ..._trees import first_match, select
from ..._types import Count, Flag, Scalar, Vector
from .refit import Fit, Refit
from .section import Section, least_in, value_at

SEARCHING, FOUND, FAILED, LOWER = range(4)

# An end is interpolated from a root this near to 1, if that is within this share of its distance.
_NEAR, _ERROR = 0.03, 0.004
_CLOSED = 1e-3  # The width of a bracket around a wall or a jump, against the distance.
_GROWTH = 4.0  # Of the distance, from one refit to the next.
_FAR = 1e3  # Against the parameter and its first distance. Further out, float32 models cancel.
_LEVEL = 30.0  # So many more gains like the latest must not reach the threshold.
_DEEPER = 0.01  # Of the threshold. A smaller fall moves an end by about `_ERROR` at most.
_MOST_REFITS, _FREE_STEPS, _PROBES = 60, 5, 4


class Side(eqx.Module):
    """One way along one parameter."""

    position: Count
    pivot: Count
    """As in `Section`."""
    centre: Scalar
    sign: Scalar
    bound: Scalar
    threshold: Scalar
    is_tied: bool = eqx.field(static=True)

    @property
    def room(self) -> Scalar:
        return jnp.abs(self.bound - self.centre)

    def value(self, distance: Scalar) -> Scalar:
        return jnp.where(distance >= self.room, self.bound, self.centre + self.sign * distance)

    def root(self, fit: Fit, fun: Scalar) -> Scalar:
        return jnp.sqrt(jnp.maximum(fun - fit.value, 0) / self.threshold)

    def point(self, fit: Fit, distance: Scalar, near: Vector) -> Vector:
        is_held = (lax.iota(jnp.int32, len(near)) == self.pivot) & self._is_free(fit)
        return fit.box.clip(jnp.where(is_held, self.value(distance), near))

    def refit(self, fit: Fit, distance: Scalar, near: Vector, wanted: Flag) -> Refit:
        given = self.pivot, self.position, self.value(distance), near, fit.box.step
        return least_in(Section(fit.request.layout, *given, self.is_tied), fit, wanted)

    def _is_free(self, fit: Fit) -> Flag:
        return row(fit.free_part(lax.iota(jnp.int32, len(fit.errors))), self.pivot) == self.position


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


def begun(fit: Fit, side: Side, guess: Scalar, ratio: Scalar, slopes: Vector, wanted: Flag) -> End:
    """Along the `slopes`, plain evaluations come close to the profile, and cost far less."""
    eps = jnp.finfo(guess.dtype).eps

    def probe(distance: Scalar, _: None) -> tuple[Scalar, None]:
        distance = jnp.minimum(distance, side.room)
        root = side.root(fit, value_at(fit, side.point(fit, distance, fit.x + distance * slopes)))
        factor = jnp.minimum(1 / root, jnp.where(root < 0.1, 100, 2))
        return distance * jnp.where(root < jnp.inf, factor, 1), None

    distance, _ = lax.scan(probe, guess + 0 * side.threshold, length=_PROBES)
    size, zero = jnp.maximum(jnp.abs(side.centre), jnp.minimum(distance, guess)), 0 * distance
    least = jnp.maximum(2 * eps * size, jnp.finfo(guess.dtype).tiny)
    distance, origin = (
        jnp.minimum(jnp.maximum(distance, least), side.room),
        Point(zero, zero, ratio, fit.x),
    )
    state = first_match((wanted & (side.room > 0), SEARCHING), default=FOUND)
    far = _FAR * jnp.maximum(size, distance)
    return End(
        state, distance, origin, slopes, origin, zero + jnp.inf, least, far, 0 * state, state < 0
    )


def advanced(fit: Fit, side: Side, old: End) -> End:
    """After one more refit."""
    searching, distance = old.state == SEARCHING, old.distance
    refit = side.refit(fit, distance, _start(fit, side, old), searching)
    root = side.root(fit, refit.fun)
    new = Point(distance, root, distance / root, refit.x)
    # Any value below the threshold is proof. One above it counts only if the refit can be trusted.
    is_inside, is_wall = new.root <= 1, _is_wall(refit)
    inside = select(is_inside, new, old.inside)
    outside = jnp.where(
        is_inside, jnp.where(old.outside > distance, old.outside, jnp.inf), distance
    )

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


def _crossing(old: Point, new: Point) -> tuple[Scalar, Scalar]:
    """By a hyperbola through the fit and these two, and how far their secant differs from that.

    Unlike a parabola, it also suits a profile that levels off.
    """
    run = new.distance - old.distance
    secant = new.distance + (1 - new.root) * run / (new.root - old.root)
    hyperbola = new.distance + (new.ratio - new.distance) / (1 - (new.ratio - old.ratio) / run)
    error = jnp.abs(jnp.where(jnp.isnan(hyperbola), new.distance, hyperbola) - secant)
    return jnp.where(hyperbola > 0, hyperbola, secant), error


def _is_wall(refit: Refit) -> Flag:
    status = refit.status
    return (status == int(Status.INFEASIBLE)) | (status == int(Status.NO_FINITE_VALUE))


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
    starts = jnp.stack([side.point(fit, end.distance, x) for x in (ahead, end.inside.x)])
    values = lax.map(lambda x: value_at(fit, x), starts)
    is_free = side._is_free(fit)
    return select(is_free & (values[1] < values[0]) | ~jnp.all(jnp.isfinite(ahead)), *starts[::-1])
