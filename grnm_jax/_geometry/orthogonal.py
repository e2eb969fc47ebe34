"""A small QR factorisation. LAPACK would prevent fusing, and cannot complete a flat basis."""

import jax.numpy as jnp
from jax import lax

from .._trees import update_if, vary, varying_axes
from .._types import Basis, Count, Vector
from .conjugate import combined, times
from .vertices import norm, row


def orthogonalise(sides: Basis) -> tuple[Basis, Vector]:
    """Gram-Schmidt on the rows, longest first: the paper's sign(R_ii) q_i, and |R_ii|.

    Where the rows are dependent, the least covered axis stands in, with |R_ii| = 0.
    """
    n = sides.shape[0]
    index = jnp.arange(n)
    lengths = norm(sides)
    ties_first = (lengths[None] == lengths[:, None]) & (index[None] < index[:, None])
    rank = jnp.sum((lengths[None] > lengths[:, None]) | ties_first, axis=1)
    unit_sides = sides / jnp.where(lengths > 0, lengths, 1)[:, None]

    def add_direction(k: Count, found: tuple[Basis, Vector]) -> tuple[Basis, Vector]:
        directions, heights = found
        is_next = rank == k
        side = jnp.sum(jnp.where(is_next[:, None], unit_sides, 0), axis=0)
        # The second pass restores the orthogonality that cancellation costs the first.
        rest = reject(reject(side, directions), directions)
        sine = jnp.sqrt(jnp.sum(rest**2))
        dependent = ~(sine > 2 * jnp.finfo(sides.dtype).eps)

        def spare_axis() -> Vector:
            axis = row(jnp.eye(n, dtype=sides.dtype), jnp.argmin(jnp.sum(directions**2, axis=0)))
            return reject(axis, directions)

        rest = update_if(dependent, spare_axis, rest)
        direction = rest / jnp.sqrt(jnp.sum(rest**2))
        height = jnp.where(dependent, 0, sine * jnp.sum(jnp.where(is_next, lengths, 0)))
        slot = index == k
        directions = jnp.where(slot[:, None], direction[None], directions)
        return directions, jnp.where(slot, height, heights)

    empty = vary((jnp.zeros_like(sides), jnp.zeros_like(lengths)), varying_axes(sides))
    return lax.fori_loop(0, n, add_direction, empty)


def reject(vector: Vector, directions: Basis) -> Vector:
    """The part of `vector` orthogonal to the orthonormal or zero rows of `directions`."""
    return vector - combined(times(directions, vector), directions)


def solve(rows: Basis, right: Vector) -> Vector:
    """The x with `rows @ x = right`, by modified Gram-Schmidt. Not finite if singular."""

    def eliminate(k: Count, carry: tuple[Basis, Vector, Vector]) -> tuple[Basis, Vector, Vector]:
        rows, right, x = carry
        length = norm(row(rows, k))
        direction, component = row(rows, k) / length, row(right, k) / length
        along = times(rows, direction)
        return (
            rows - along[:, None] * direction[None],
            right - along * component,
            x + component * direction,
        )

    start = (rows, right, jnp.zeros_like(right))
    return lax.fori_loop(0, right.size, eliminate, vary(start, varying_axes(start)))[2]
