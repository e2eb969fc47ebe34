"""Differences around the best point: whether it lies in a narrow valley, and a cloud's first shape.

In such a valley rounding can hide the slope from every poll, since a step that is long enough to
gain anything climbs the side. The points are both signs of each axis and then, for a Hessian, one
for each pair of axes.
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ....._geometry.cloud import population
from ....._geometry.precision import default_accuracy, rounding
from ....._geometry.vertices import row, rows_at
from ....._trees import first_match, vary, varying_axes
from ....._types import Basis, Count, Flag, Vector
from ..base import View
from .attempts import WIDE, reach

# Above this a Hessian costs too much, and a thin simplex has to serve as the sign of a valley.
_MOST_PARAMETERS = 40


def has_hessian(n: int) -> bool:
    return 1 < n <= _MOST_PARAMETERS


def hessian_count(n: int) -> int:
    return n * (n + 3) // 2


def no_values(x: Vector) -> Float[Array, " probes"]:
    """With room for whole blocks."""
    n, rows = x.size, population(x.size) + 1
    count = hessian_count(n) if has_hessian(n) else 2 * n
    return jnp.zeros(rows * math.ceil(count / rows), x.dtype)


def points(view: View, steps: Vector, done: Count, with_sum: Flag) -> Float[Array, "block n"]:
    """The next block, after `done` points. `with_sum` puts all steps at once after the first n."""
    rows, n = view.points.shape
    axis, index = jnp.arange(n, dtype=jnp.int32)[None], done + jnp.arange(rows, dtype=jnp.int32)
    index, pair = index[:, None], index[:, None] - 2 * n
    high = jnp.sum(axis * (axis + 1) // 2 <= pair, axis=1, keepdims=True, dtype=jnp.int32)
    in_pair = (pair >= 0) & ((axis == high) | (axis == pair - high * (high - 1) // 2))
    ahead = (axis == index) | in_pair | (with_sum & (index == n))
    factors = first_match((ahead, 1), (axis == index - n, -1), default=0)
    return view.x[None] + factors.astype(steps.dtype) * steps[None]


def axis_steps(view: View) -> Vector:
    return jnp.minimum(WIDE * view.size, view.region.widths / 4)


def balanced_axes(view: View, values: Float[Array, " probes"]) -> Basis:
    """`axis_steps`, evened out by their effect. A value is a poor guide to its own scale."""
    n, steps = view.x.size, axis_steps(view)
    changes = jnp.abs(values[: 2 * n] - view.value).reshape(2, n)
    effects = jnp.max(jnp.where(jnp.isfinite(changes), changes, -1), axis=0)
    shown = effects > 0
    logs = jnp.log(jnp.where(shown, effects, 1) / jnp.max(jnp.where(shown, effects, 0)))
    usual = jnp.sum(jnp.where(shown, logs, 0)) / jnp.sum(shown, dtype=logs.dtype)
    # An effect goes with the step at a kink, and with its square elsewhere.
    factors = jnp.where(shown, jnp.exp((usual - logs) * 2 / 3), 1)
    unnoticed = jnp.maximum(steps, WIDE * reach(view))
    return jnp.diag(jnp.where(effects == 0, unnoticed, jnp.minimum(factors * steps, reach(view))))


def inward_steps(view: View) -> Vector:
    """A short step off each bound that the best point lies on."""
    x, region = view.x, view.region
    size = jnp.minimum(view.size, region.widths)
    steps = 0.3 * default_accuracy(x.dtype) ** 0.5 * size
    return jnp.where(region.near_bound(x, 30 * steps), region.fit_step(x, steps), 0)


def is_corner(view: View) -> Flag:
    return jnp.sum(inward_steps(view) != 0) >= 2


def is_creased(view: View, values: Float[Array, " probes"]) -> Flag:
    """Whether `inward_steps` rise much less together than apart. No line fits in a corner."""
    n, held = view.x.size, inward_steps(view) != 0
    rises = values[: n + 1] - view.value
    saved = jnp.sum(jnp.where(held, rises[:n], 0)) - rises[n]
    least = jnp.min(jnp.where(held, jnp.abs(rises[:n]), jnp.inf))
    return ~(saved <= least / 2 + n * rounding(view.value))


def could_hide_a_gain(view: View) -> Flag:
    """Not if the objective is gentle against its own value, nor if that value has gone to zero."""
    value, steepest = jnp.abs(view.value), jnp.max(view.findings.steepness)
    last_rise = view.ranking.values[-1] - view.value
    return (steepest >= 3 * value) & (value > jnp.minimum(1e-13 * steepest, 10 * last_rise))


def hessian_steps(view: View) -> Vector:
    """Just long enough to rise well above rounding, so that the objective is still quadratic."""
    x, steepness = view.x, view.findings.steepness
    rise = max(30 * float(jnp.finfo(x.dtype).eps) ** (2 / 3), 1e-6) * jnp.abs(view.value)
    steps = jnp.minimum(jnp.sqrt(rise / steepness), WIDE) * view.size
    least = 30 * default_accuracy(x.dtype) * jnp.maximum(jnp.abs(x), view.region.step)
    steps = (x + jnp.maximum(steps, least)) - x
    return jnp.where((steepness > 0) & ~view.region.near_bound(x, steps), steps, 0)


def examine_hessian(view: View, values: Float[Array, " probes"]) -> tuple[Flag, Basis]:
    """Whether a curvature is lost in the Hessian's own error, and axes shaped like the valley."""
    n, error = view.x.size, float(jnp.finfo(values.dtype).eps) ** (1 / 3)
    rises, steps = values - view.value, hessian_steps(view)
    ahead, diagonal = rises[:n], rises[:n] + rises[n : 2 * n]
    mixed = rows_at(rises, _pairs(n)) - ahead[:, None] - ahead[None]
    # A parameter that a bound holds, or that has no effect, is left out.
    free = (steps != 0) & (diagonal > 0)
    scale = jnp.where(free, lax.rsqrt(diagonal), 0)
    hessian = jnp.where(jnp.eye(n, dtype=bool), 1 + error, mixed * scale[:, None] * scale[None])
    axes = _conjugate_axes(hessian, least=error)
    narrow = ~(jnp.max(jnp.sum(axes**2, axis=1)) < 0.4 / error)

    units = steps * scale / view.size
    axes *= jnp.where(free, units, jnp.min(jnp.where(free, units, jnp.inf)))[None]
    axes *= (WIDE / jnp.max(jnp.abs(axes)) * view.size)[None]
    return narrow, jnp.where(jnp.all(jnp.isfinite(axes)), axes, jnp.diag(axis_steps(view)))


def _conjugate_axes(hessian: Basis, least: float) -> Basis:
    """Rows along which the curvature is 1, by elimination with pivots of at least `least`."""

    def eliminate(carry: tuple[Basis, Basis], k: Count) -> tuple[tuple[Basis, Basis], Vector]:
        rest, axes = carry
        column, axis = row(rest, k), row(axes, k)
        pivot = jnp.maximum(row(column, k), least)
        factors = (column / pivot)[:, None]
        return (rest - factors * column[None], axes - factors * axis[None]), axis * lax.rsqrt(pivot)

    start = hessian, vary(jnp.eye(len(hessian), dtype=hessian.dtype), varying_axes(hessian))
    return lax.scan(eliminate, start, jnp.arange(len(hessian), dtype=jnp.int32))[1]


def _pairs(n: int) -> Int[Array, "n n"]:
    """Which point belongs to each pair of different axes."""
    axis = jnp.arange(n, dtype=jnp.int32)
    high, low = jnp.maximum(axis[:, None], axis[None]), jnp.minimum(axis[:, None], axis[None])
    return jnp.where(high > low, 2 * n + high * (high - 1) // 2 + low, 0)
