"""Lengths and sides of a simplex whose first vertex is the best."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._types import Basis, Count, Scalar, Vector, Vertices


def norm(vectors: Float[Array, "... n"]) -> Float[Array, "..."]:
    """Euclidean length along the last axis, safe from overflow and underflow."""
    largest = jnp.max(jnp.abs(vectors), axis=-1, keepdims=True)
    scaled = vectors / jnp.where(largest > 0, largest, 1)
    return largest[..., 0] * jnp.sqrt(jnp.sum(scaled**2, axis=-1))


def sides(simplex: Vertices) -> Basis:
    """The vectors from the first vertex to the others, as rows."""
    return simplex[1:] - simplex[:1]


def extent(simplex: Vertices) -> Vector:
    """How far the simplex reaches from its first vertex, along each axis."""
    return jnp.max(jnp.abs(sides(simplex)), axis=0)


def shrunk(simplex: Vertices, factor: Scalar) -> Basis:
    """The vertices after the first, moved towards it."""
    return simplex[:1] + factor * sides(simplex)


def row(rows: Array, index: Count) -> Array:
    """`rows[index]` for an index known to be in range, without the checks that costs."""
    return lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)


def rows_at(rows: Array, indices: Array) -> Array:
    """The same for many indices. The usual checks also fail under `shard_map`."""
    return rows.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def with_row(rows: Array, index: Count, new: Array) -> Array:
    """`rows.at[index].set(new)` without a scatter, which would prevent fusing."""
    return lax.dynamic_update_index_in_dim(rows, new, index, 0, allow_negative_indices=False)
