"""A record of evaluations."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._types import Count, Scalar, Vector
from .vertices import row, with_row


class Archive(eqx.Module):
    """The latest points with finite values, in a ring."""

    points: Float[Array, "size n"]
    values: Float[Array, " size"]
    count: Count

    @staticmethod
    def empty(size: int, like: Vector) -> "Archive":
        points = jnp.zeros((size, like.size), like.dtype)
        return Archive(points, jnp.full(size, jnp.inf, like.dtype), jnp.int32(0))

    def add(self, x: Vector, value: Scalar) -> "Archive":
        slot, keeps = self.count % len(self.values), jnp.isfinite(value)

        def write(column: Array, new: Array) -> Array:
            return with_row(column, slot, jnp.where(keeps, new, row(column, slot)))

        count = self.count + keeps.astype(jnp.int32)
        return Archive(write(self.points, x), write(self.values, value), count)
