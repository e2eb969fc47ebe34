"""A simplex kept in order of value without a sort, since a sort prevents fusing."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._types import Count, Scalar, Values, Vector, Vertices
from .vertices import row, rows_at, with_row


class Ranking(eqx.Module):
    """Vertices stay where they are stored and only their ranks move, so an insertion is O(n)."""

    stored: Vertices
    order: Int[Array, " m"]
    """Where the vertex of each rank is stored. Rank 0 is the best."""
    values: Values
    """By rank. A vertex not yet evaluated has the value NaN, and ranks last."""

    @staticmethod
    def of(simplex: Vertices, values: Values) -> "Ranking":
        """From vertices that are in order already."""
        return Ranking(simplex, jnp.arange(len(values), dtype=jnp.int32), values)

    @property
    def simplex(self) -> Vertices:
        return rows_at(self.stored, self.order)

    def vertex(self, rank: Count | int) -> Vector:
        index = self.order[rank] if isinstance(rank, int) else row(self.order, rank)
        return row(self.stored, index)

    def insert(self, x: Vector, value: Scalar, drop: Count, allowed: Array | bool) -> "Ranking":
        """Replace the vertex of rank `drop` by `x`, if that is `allowed` and `x` is better.

        `x` ranks after the vertices that are as good as it.
        """
        rank = jnp.arange(self.values.size, dtype=jnp.int32)
        place = jnp.sum(self.values <= value, dtype=jnp.int32)
        kept = allowed & (place <= drop)
        stays = (rank < place) | (rank > jnp.where(kept, drop, -1))
        slot = row(self.order, drop)

        def ranked(column: Array, new: Array) -> Array:
            is_new, shifted = rank == place, jnp.concatenate([column[:1], column[:-1]])
            return jnp.where(stays, column, jnp.where(is_new, new, shifted))

        stored = with_row(self.stored, slot, jnp.where(kept, x, row(self.stored, slot)))
        return Ranking(stored, ranked(self.order, slot), ranked(self.values, value))

    def along_line(self, gamma: Scalar | float, rank: Count | int = -1) -> Vector:
        """Equation (1.2): move a vertex, by default the worst, through the others' centroid."""
        # Sums of sides, not of vertices, keep a tiny simplex exact and a shared bound in place.
        vertex = self.vertex(rank)
        to_centroid = jnp.sum(self.stored - vertex[None], axis=0) / (len(self.values) - 1)
        return vertex + (1 + gamma) * to_centroid
