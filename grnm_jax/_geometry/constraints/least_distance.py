"""The shortest step into a polyhedron, by the dual method of Goldfarb and Idnani (1983).

It takes in one violated plane at a time, and lets go of any that then stops pushing. So it copes
with planes that repeat or depend on each other, and needs no factorisation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._trees import repeat_while, select
from ..._types import Basis, Count, Scalar, Vector
from ..conjugate import combined, times
from ..vertices import norm, row, with_row
from .linear import slope_error

_NONE = -1


class _Search(NamedTuple):
    step: Vector
    held: Basis
    duals: Basis
    forces: Vector
    """The normals of the planes that the step lies on, their dual basis and their multipliers.
    Unused rows are zero."""
    entering: Count
    force: Scalar
    """The plane that is being taken in, and its multiplier so far."""
    waived: Bool[Array, " planes"]
    rounds: Count


def least_distance(
    normals: Float[Array, "planes n"],
    gaps: Float[Array, " planes"],
    noise_level: Float[Array, " planes"],
) -> Vector:
    """Least d with `normals @ d >= gaps - noise_level`. A plane at odds with others is waived."""
    n, error = normals.shape[1], slope_error(gaps.dtype)

    def most_violated(search: _Search) -> Count:
        excess = gaps - times(normals, search.step) - noise_level - error * norm(search.step)
        excess = jnp.where(search.waived, 0, excess)
        return jnp.where(jnp.max(excess) > 0, jnp.argmax(excess), _NONE).astype(jnp.int32)

    def improve(search: _Search) -> _Search:
        plane = jnp.maximum(search.entering, 0)
        normal, held, duals = row(normals, plane), search.held, search.duals
        shares = times(duals, normal)
        shares += times(duals, normal - combined(shares, held))  # For what cancellation costs.
        rest, used = normal - combined(shares, held), jnp.any(held != 0, axis=1)
        squared = jnp.sum(rest**2)
        rest = jnp.where((squared > error**2) & ~jnp.all(used), rest, 0)

        gap = row(gaps, plane) - jnp.sum(normal * search.step)
        to_plane = jnp.where(jnp.any(rest != 0), gap / squared, jnp.inf)
        to_release = jnp.where(shares > error, search.forces / shares, jnp.inf)
        length = jnp.minimum(to_plane, jnp.min(to_release))
        moved = search._replace(
            step=search.step + length * rest,
            forces=jnp.maximum(search.forces - length * shares, 0),
            force=search.force + length,
        )
        is_stuck, arrives = ~(length < jnp.inf), length == to_plane
        taken = _taken_in(moved, jnp.argmin(used), normal, shares, rest / squared)
        new = select(arrives, taken, _released(moved, jnp.argmin(to_release)))
        waived = with_row(search.waived, plane, jnp.asarray(True))
        new = select(is_stuck, search._replace(waived=waived), new)
        following = new._replace(entering=most_violated(new), force=jnp.zeros_like(length))
        return select(is_stuck | arrives, following, new)._replace(rounds=search.rounds + 1)

    none, zeros = jnp.int32(0), jnp.zeros((n, n), gaps.dtype)
    first = _Search(zeros[0], zeros, zeros, zeros[0], none, zeros[0, 0], gaps == jnp.inf, none)
    return repeat_while(
        lambda search: (search.entering != _NONE) & (search.rounds < 4 * n + len(gaps)),
        improve,
        first._replace(entering=most_violated(first)),
        (normals, gaps),
    ).step


def _taken_in(
    search: _Search, slot: Count, normal: Vector, shares: Vector, dual: Vector
) -> _Search:
    return search._replace(
        held=with_row(search.held, slot, normal),
        duals=with_row(search.duals - shares[:, None] * dual[None], slot, dual),
        forces=with_row(search.forces, slot, search.force),
    )


def _released(search: _Search, slot: Count) -> _Search:
    dual, nothing = row(search.duals, slot), jnp.zeros_like(search.step)
    duals = search.duals - (times(search.duals, dual) / jnp.sum(dual**2))[:, None] * dual[None]
    return search._replace(
        held=with_row(search.held, slot, nothing),
        duals=with_row(duals, slot, nothing),
        forces=with_row(search.forces, slot, nothing[0]),
    )
