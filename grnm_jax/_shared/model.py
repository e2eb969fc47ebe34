"""The quadratic model of the sum over the curves, in the shared parameters alone."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._geometry.conjugate import eliminate, times
from .._geometry.damping import damped
from .._geometry.precision import spacing, touching
from .._geometry.region import Place
from .._geometry.runs import along_axes, diagonal, finite_or, spans
from .._methods.check.model import stretch_for
from .._solve.uncertainty.estimate import is_free
from .._types import Flag, Scalar, Vector
from .elimination import Share
from .point import Point
from .problem import Problem

_RISE_PER_SLACK, _LEAST_RISE = 25.0, 0.01  # A side's. The second is a tenth of a standard error.
_FEW_ROUNDINGS = 4.0  # Of a parameter. A shorter step is not the one that was meant.
_LEAST_PIVOT = 30.0  # In roundings of a shared parameter's whole effect.


def conjugate_sides(problem: Problem, best: Point) -> Float[Array, "k k"]:
    """Each rises by enough to be measured. From a bound, it leads inward."""
    total, place = best.total(best.counts), problem.place(best.shared)
    free, scale, mix, pivots = _conjugate(total, place)
    rise = jnp.maximum(_RISE_PER_SLACK * best.slack, _LEAST_RISE * best.variance)
    slopes = jnp.where(free, 0, times(mix, scale * total.slopes))
    lengths = stretch_for(2 * slopes / rise, 2 * jnp.maximum(pivots, _least(scale)) / rise)
    sides = mix * lengths[:, None] * (scale * place.size)[None]
    roundings = spans(sides, spacing(place.x, place.region.step))
    sides *= finite_or(jnp.maximum(_FEW_ROUNDINGS / roundings, 1), 1)[:, None]
    lengths = jnp.maximum(diagonal(sides), touching(place.x, place.region.step))
    lower, upper = place.region.corners
    lengths = jnp.where(upper - place.x < place.x - lower, -lengths, lengths)
    return jnp.where(free[:, None], sides, along_axes(lengths))


def is_singular(problem: Problem, best: Point) -> Flag:
    """Whether the curves whose slopes are beyond doubt leave some direction open."""
    total = best.total(best.is_settled & best.shares.is_sound & ~best.shares.is_blind)
    free, scale, _, pivots = _conjugate(total, problem.place(best.shared))
    return jnp.any(free & ~(pivots > _least(scale)))


def _conjugate(total: Share, place: Place) -> tuple[Array, Vector, Array, Vector]:
    free, scale = is_free(place.x, place.region), finite_or(lax.rsqrt(total.effects), 0)
    return free, scale, *eliminate(total.gram * scale[:, None] * scale[None], free, _least(scale))


def _least(like: Vector) -> float:
    return _LEAST_PIVOT * float(jnp.finfo(like.dtype).eps)


def step_from(total: Share, place: Place, radius: Scalar) -> tuple[Vector, Scalar]:
    """The trial point, and how far it is."""
    eps, per_value = float(jnp.finfo(radius.dtype).eps), finite_or(1 / total.value, 1)
    # What is left of an effect that the own parameters cancel is the differences' error.
    gram = (total.gram + along_axes(eps * total.effects)) * per_value
    region, rounding = place.region, spacing(place.x, place.region.step)

    def solve(old: tuple[Vector, Array], _: Any) -> tuple[tuple[Vector, Array], Scalar]:
        """The second time, the others adjust to those whose steps were rounded."""
        point, is_rounded = old
        start = jnp.where(is_rounded, point, place.x)
        slopes = total.slopes * per_value + times(gram, (start - place.x) / place.size)
        units = jnp.where((total.effects > 0) & ~is_rounded, place.size, 0)
        step, _, _, length = damped(gram, slopes, along_axes(units), radius, place)
        way = finite_or(step * units, 0)
        room = jnp.clip(region.room(start, way), 0, 1)
        is_rounded = jnp.abs(way) < _FEW_ROUNDINGS * rounding
        return (region.clip(start + room * way), is_rounded), finite_or(room * length, 0)

    (trial, _), lengths = lax.scan(solve, (place.x, place.x < place.x), length=2)
    return trial, lengths[0]


def rise_to(total: Share, place: Place, point: Vector) -> Scalar:
    step = (point - place.x) / place.size
    return jnp.sum(step * (2 * total.slopes + times(total.gram, step)))
