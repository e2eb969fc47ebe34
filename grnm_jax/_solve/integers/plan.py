"""Which integer points to try next. A cycle has three kinds of block.

AXES     the neighbours, and pairs of them
TRIALS   the lowest new points of a quadratic through those and the lowest so far
LATTICE  polls of a pattern search, for long distances and for valleys that the quadratic misses
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._trees import first_match, select, update_in_place_if
from ..._types import Count, Flag, Scalar, Vector
from . import stencil
from .lattice import Lattice, adapted
from .model import Points, trials

FIRST, AXES, TRIALS, LATTICE = range(4)

_TRIALS, _MOST_BLOCKS = 32, 6  # In a block, and blocks of those in a cycle.
_FORESEEN = 0.05  # Trials that all miss the model by less than this share need no others.
_REACH = 256.0  # How far a step may go beyond an integer's own size, without a gain to lead it on.
# Polls without a gain: for each integer, to turn the basis; and to halve any stride down to 1.
_MOST_TURNS, _MOST_STRIDES = 4, 60


class Plan(NamedTuple):
    phase: Count
    offsets: Float[Array, "points d"]
    """From the best point. Zeros are not asked for."""
    foreseen: Float[Array, " points"]
    """The rises that the model expects of trials."""
    blocks: Count
    """How many there have been of trials, or of polls since the latest gain."""
    polled: Points
    lowest: Points
    """The latest AXES, and the other blocks' lowest."""
    lattice: Lattice

    @staticmethod
    def first(d: int, dtype: jnp.dtype) -> "Plan":
        offsets = jnp.zeros((block_size(d), d), dtype)
        none = Points(offsets, offsets[:, 0] + jnp.inf)
        lattice = Lattice.of(jnp.eye(d, dtype=dtype))
        return Plan(
            jnp.int32(FIRST), offsets, none.values, jnp.int32(0), none, none.joined(none), lattice
        )


class Centre(NamedTuple):
    at: Vector
    value: Scalar
    low: Vector
    high: Vector
    """The bounds, as offsets."""


def block_size(d: int) -> int:
    return max(stencil.size(d), _trial_count(d))


def _trial_count(d: int) -> int:
    return min(3**d, _TRIALS)


def following(
    old: Plan, values: Array, before: Centre, now: Centre, slack: Scalar
) -> tuple[Plan, Flag]:
    """Given the values at the offsets from `before`. Also whether that block ended a cycle."""
    d, phase, rises = len(now.at), old.phase, values - before.value
    told, reach = Points(before.at[None] + old.offsets, values), jnp.abs(now.at) + _REACH
    polled = select(phase == AXES, told, old.polled)
    lowest = old.lowest.joined(told).lowest(len(old.lowest.values))

    lattice, is_spent = adapted(old.lattice, stencil.read(rises, d), slack, reach)
    has_moved = jnp.any(now.at != before.at)
    is_missed = jnp.abs(rises - old.foreseen) > _FORESEEN * jnp.abs(rises) + slack
    tries_again = jnp.any(is_missed & (rises < jnp.inf) & (old.foreseen < jnp.inf))
    ends_cycle = (
        (phase == LATTICE)
        & ~has_moved
        & (is_spent | (old.blocks >= _MOST_TURNS * d + _MOST_STRIDES))
    )
    new = first_match(
        (ends_cycle, AXES),
        ((phase == TRIALS) & tries_again & (old.blocks + 1 < _MOST_BLOCKS), TRIALS),
        default=jnp.minimum(phase + 1, LATTICE),
    )
    blocks = jnp.where((new != phase) | ((phase == LATTICE) & has_moved), 0, old.blocks + 1)
    lattice = select(phase == LATTICE, lattice, Lattice.of(old.lattice.basis))

    def of_model(block: Points) -> Points:
        known = polled.joined(lowest)
        known = Points(known.at - now.at[None], known.values - now.value)
        near = jnp.maximum(now.low, -10 * reach), jnp.minimum(now.high, 10 * reach)
        found = trials(known, *near, _trial_count(d))
        return _in_block(
            found._replace(at=jnp.where((found.values < jnp.inf)[:, None], found.at, 0))
        )

    axes = jnp.eye(d, dtype=now.at.dtype), stencil.axis_steps(now.low, now.high)
    offsets = stencil.offsets(*select(new == AXES, axes, (lattice.basis, lattice.steps)))
    block = _in_block(Points(offsets, offsets[:, 0] + jnp.inf))
    block = update_in_place_if(new == TRIALS, of_model, block, (values, now))
    return Plan(new, *block, blocks, polled, lowest, lattice), ends_cycle


def _in_block(points: Points) -> Points:
    spare = 0, block_size(points.at.shape[1]) - len(points.at)
    return Points(
        jnp.pad(points.at, (spare, (0, 0))), jnp.pad(points.values, spare, constant_values=jnp.inf)
    )
