"""Small linear algebra, for one run or many. LAPACK would prevent fusing."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._trees import vary, varying_axes
from .._types import Count
from .runs import Bases, Masks, Numbers, Rows, Vectors, diagonal, is_diagonal, positions
from .vertices import row


def eliminate(matrix: Bases, pivoted: Masks, least: Numbers | float) -> tuple[Bases, Vectors]:
    """Directions that are conjugate under a symmetric matrix, and the curvature along each.

    Each is its own axis, less multiples of the `pivoted` axes: of those before it if it is one of
    them, and otherwise of all. A pivot below `least` counts as that.
    """
    n, index = len(matrix), positions(pivoted)

    def reduce(table: Array, k: Count) -> tuple[Array, None]:
        own = row(table, k)
        takes = row(pivoted, k) & ((index > k) | ~pivoted)
        factors = jnp.where(takes, own[:n] / jnp.maximum(row(own, k), least), 0)
        return table - factors[:, None] * own[None], None

    table = jnp.concatenate([matrix, is_diagonal(matrix).astype(matrix.dtype)], axis=1)
    table = vary(table, varying_axes((matrix, pivoted, least)))
    table, _ = lax.scan(reduce, table, lax.iota(jnp.int32, n))
    return table[:, n:], diagonal(table[:, :n])


def triangular(basis: Bases) -> Bases:
    """Rows that span the same ellipsoid, and of which row k moves no parameter after the k-th."""

    def reduce(columns: Bases, k: Count) -> tuple[Bases, Vectors]:
        own = row(columns, k)
        unit = own * lax.rsqrt(jnp.maximum(jnp.sum(own * own, axis=0), jnp.finfo(own.dtype).tiny))
        parts = jnp.where(positions(own) <= k, times(columns, unit), 0)
        return columns - parts[:, None] * unit[None], parts

    order = lax.iota(jnp.int32, len(basis))
    return lax.scan(reduce, jnp.swapaxes(basis, 0, 1), order, reverse=True)[1]


def products(left: Rows, right: Rows) -> Rows:
    """`left @ right.T` a row at a time, which fuses up to larger sizes and keeps full precision."""
    return lax.map(lambda own: times(right, own), left)


def mixed(weights: Rows, rows: Rows) -> Rows:
    """`weights @ rows`, likewise."""
    return lax.map(lambda own: combined(own, rows), weights)


def times(rows: Rows, vector: Float[Array, "columns *runs"]) -> Float[Array, "rows *runs"]:
    return jnp.sum(rows * vector[None], axis=1)


def combined(weights: Float[Array, "rows *runs"], rows: Rows) -> Float[Array, "columns *runs"]:
    return jnp.sum(weights[:, None] * rows, axis=0)
