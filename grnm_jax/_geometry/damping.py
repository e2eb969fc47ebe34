"""The Levenberg-Marquardt step within a trust region and the bounds."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .conjugate import combined, eliminate, products, times
from .region import Place
from .runs import (
    Bases,
    Counts,
    Flags,
    Masks,
    Numbers,
    Vectors,
    diagonal,
    finite_or,
    is_diagonal,
    repeat_where,
)

FIRST_RADIUS = 0.5  # Like every length here, against the parameters' sizes.
_POOR, _GOOD = 0.25, 0.75  # The gain of a step, against the model's.
_SLACK = 1.3  # A step may be this much longer than the radius.
_MOST_DAMPINGS = 8
_CANCELLED = 100.0  # What is left of effects that cancel is not trusted below so many roundings.


def next_radius(radius: Numbers, length: Numbers, promised: Numbers, gain: Numbers) -> Numbers:
    """After a step of this length."""
    kept = jnp.where(gain > _GOOD * promised, jnp.maximum(radius, 2 * length), radius)
    shorter = jnp.where(gain > 0, length / 2, length / 4)
    return jnp.where(promised > 0, jnp.where(gain > _POOR * promised, kept, shorter), radius)


def step_by(factor: Bases, slopes: Vectors) -> Vectors:
    return -combined(times(factor, slopes), factor)


class _Damping(NamedTuple):
    step: Vectors
    factor: Bases
    mix: Bases
    length: Numbers
    damping: Numbers
    pinned: Masks
    """The parameters that stay on their bounds."""
    tries: Counts
    again: Flags


def damped(
    gram: Bases, slopes: Vectors, sides: Bases, radius: Numbers, place: Place
) -> tuple[Vectors, Bases, Bases, Numbers]:
    """The best step that is no longer than `radius`, its factor, that for all rows, its length."""
    x, region, eps = place.x, place.region, float(jnp.finfo(radius.dtype).eps)
    scaled = sides / place.size[None]
    metric, own = products(scaled, scaled), is_diagonal(gram)
    widths, curvatures, lengths = diagonal(metric), diagonal(gram), diagonal(sides)
    pinned = widths == 0
    if region.is_bounded:
        pinned |= region.is_blocked(x, -slopes * lengths)
    steepest = jnp.max(jnp.where(widths > 0, curvatures / widths, 0), axis=0)
    # Along a side on which the parameters' effects cancel, a step adds their rounding to the sum.
    uncancelled = times(sides * sides, finite_or(curvatures / (lengths * lengths), 0))
    curvatures += (_CANCELLED * eps) ** 2 * uncancelled

    def improve(old: _Damping) -> _Damping:
        free, matrix = ~old.pinned, gram + old.damping[None, None] * metric
        scale = finite_or(lax.rsqrt(curvatures + old.damping[None] * widths), 0)
        matrix = jnp.where(free[:, None] & free[None], matrix * scale[:, None] * scale[None], 0)
        mix, pivots = eliminate(jnp.where(own, 1 + 4 * eps, matrix), free, 4 * eps)
        mix *= scale[None] * lax.rsqrt(jnp.maximum(pivots, 4 * eps))[:, None]
        factor = jnp.where(free[:, None], mix, 0)
        step = step_by(factor, slopes)
        way = combined(step, scaled)
        length = jnp.sqrt(jnp.sum(way * way, axis=0))
        # Newton's method on 1/length, which is nearly linear in the damping (Moré, 1978).
        bend = times(factor, times(scaled, way / length[None]))
        is_long, pins, pinned = length > _SLACK * radius, jnp.zeros_like(old.again), old.pinned
        if region.is_bounded:
            blocked = region.is_blocked(x, way) & free
            pins, pinned = jnp.any(blocked, axis=0), pinned | blocked
        more = jnp.where(pins, 0, (length / radius - 1) / jnp.sum(bend * bend, axis=0))
        share = jnp.where(is_long, radius / length, 1)
        tries = jnp.where(pins, old.tries, old.tries + 1)
        again = (is_long | pins) & (tries < _MOST_DAMPINGS)
        changes = step * share[None], factor, mix, share * length
        return _Damping(*changes, old.damping + more, pinned, tries, again)

    least = eps * jnp.minimum(eps * steepest, 1)  # One steep parameter must not stop the rest.
    counters = jnp.zeros_like(radius, jnp.int32), jnp.ones_like(radius, bool)
    first = _Damping(slopes, gram, gram, radius, least, pinned, *counters)
    return repeat_where(lambda last: last.again, improve, first, (gram, x))[:4]
