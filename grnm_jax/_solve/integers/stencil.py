"""The points of a poll: two steps along each of d directions, and each pair of those steps."""

import functools
import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._types import Basis, Vector

_MOST_IN_A_CUBE = 3  # Up to so many integers, the corners of their cube cost little more.


class Reading(NamedTuple):
    """A poll's values, less that of its centre."""

    singles: Float[Array, "2 d"]
    pairs: Float[Array, "2 2 d d"]
    """By each of the two directions' steps, and then by the directions. Zero on the diagonal."""


@functools.cache
def _table(d: int) -> np.ndarray:
    """Which of its steps each point takes along each direction: 0 for none."""
    rows = []
    for count in range(1, min(d, 3 if d <= _MOST_IN_A_CUBE else 2) + 1):
        for steps in itertools.product((1, 2), repeat=count):
            for directions in itertools.combinations(range(d), count):
                rows.append(np.zeros(d, int))
                rows[-1][[*directions]] = steps
    return np.array(rows)


def size(d: int) -> int:
    return len(_table(d))


def axis_steps(low: Vector, high: Vector) -> Float[Array, "2 d"]:
    """Given the bounds as offsets. Beside one, both steps go inwards, as far as there is room."""
    first = jnp.where(high >= 1, 1, jnp.where(low <= -1, -1, 0)).astype(low.dtype)
    second = jnp.where((high >= 1) & (low <= -1), -1, 2 * first)
    return jnp.stack([first, jnp.where((second < low) | (second > high), 0, second)])


def offsets(basis: Basis, steps: Float[Array, "2 d"]) -> Float[Array, "points d"]:
    """The singles come first."""
    table = _table(len(basis))
    multiples = jnp.where(table == 1, steps[:1], jnp.where(table == 2, steps[1:], 0))
    return jnp.sum(multiples[:, :, None] * basis[None], axis=1)


def read(rises: Float[Array, " points"], d: int) -> Reading:
    i, j = np.triu_indices(d, 1)
    values = rises[2 * d : 2 * d + 4 * len(i)].reshape(2, 2, len(i))
    pairs = jnp.zeros((2, 2, d, d), rises.dtype).at[:, :, i, j].set(values)
    return Reading(rises[: 2 * d].reshape(2, d), pairs.at[:, :, j, i].set(values.swapaxes(0, 1)))
