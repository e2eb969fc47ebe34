"""A first distribution, from both signs of a step along each axis."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ....._geometry.evolution import population
from ....._geometry.precision import reach
from ....._types import Basis, Count, Scalar, Vector
from ..base import View
from .attempts import WIDE


def no_values(x: Vector) -> Float[Array, " probes"]:
    """With room for whole blocks."""
    rows = population(x.size) + 1
    return jnp.zeros(rows * math.ceil(2 * x.size / rows), x.dtype)


def points(view: View, done: Count) -> Float[Array, "block n"]:
    """The next block, after `done` points."""
    index, axis = (lax.broadcasted_iota(jnp.int32, view.points.shape, k) for k in (0, 1))
    index, steps = index + done, axis_steps(view)[None]
    offsets = jnp.where(index == axis + view.x.size, -steps, 0)
    return view.x[None] + jnp.where(index == axis, steps, offsets)


def axis_steps(view: View) -> Vector:
    return jnp.minimum(WIDE * view.size, view.region.widths / 4)


def balanced_axes(view: View, values: Float[Array, " probes"]) -> tuple[Basis, Scalar]:
    """`axis_steps`, evened out by their effects, and the least of those."""
    n, steps, furthest = view.x.size, axis_steps(view), reach(view.x, view.region.step)
    changes = jnp.abs(values[: 2 * n] - view.value).reshape(2, n)
    effects = jnp.max(jnp.where(jnp.isfinite(changes), changes, -1), axis=0)
    shown = effects > 0
    logs = jnp.log(jnp.where(shown, effects, 1) / jnp.max(jnp.where(shown, effects, 0)))
    usual = jnp.sum(jnp.where(shown, logs, 0)) / jnp.sum(shown, dtype=logs.dtype)
    # An effect goes with the step at a kink, and with its square elsewhere.
    factors = jnp.where(shown, jnp.exp((usual - logs) * 2 / 3), 1)
    unnoticed = jnp.maximum(steps, WIDE * furthest)
    lengths = jnp.where(effects == 0, unnoticed, jnp.minimum(factors * steps, furthest))
    return jnp.diag(lengths), jnp.min(jnp.where(shown, effects, jnp.inf))
