"""Small linear algebra, for one run or many. LAPACK would prevent fusing."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._trees import vary, varying_axes
from .._types import Count
from .runs import Bases, Masks, Numbers, Rows, Vectors, diagonal, is_diagonal, positions
from .vertices import row

_LONG = 256  # From here on, a CPU takes a product clearly faster than a sum of products.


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


def least_squares(
    rows: Rows, vector: Float[Array, "columns *runs"]
) -> tuple[Vectors, Float[Array, "columns *runs"]]:
    """The multiples of the rows that best cancel a vector, and what is left.

    A row's largest element is 1. One that is zero, or depends on those before, gets no multiple.
    """
    least = rows.shape[1] * (8 * float(jnp.finfo(rows.dtype).eps)) ** 2
    multiples, left = orthogonalised(jnp.concatenate([rows, vector[None]]), len(rows), least)
    return multiples[-1], left[-1]


def orthogonalised(
    rows: Rows, count: int, least: float, weights: Float[Array, "columns *runs"] | None = None
) -> tuple[Rows, Rows]:
    """Each row without its parts along the first `count` before it, by Gram-Schmidt.

    First come the multiples of those that each now holds. One whose square is not above `least` is
    passed over.
    """
    m = rows.shape[1]

    def reduce(table: Rows, k: Count) -> tuple[Rows, None]:
        own = row(table, k)
        overlaps = times(table[:, :m], own[:m] if weights is None else own[:m] * weights)
        pivot = row(overlaps, k)
        factors = jnp.where((positions(overlaps) > k) & (pivot > least), overlaps / pivot, 0)
        return table - factors[:, None] * own[None], None

    tags = is_diagonal(lax.broadcast_in_dim(0, (len(rows), count, *rows.shape[2:]), ()))
    table = jnp.concatenate([rows, tags.astype(rows.dtype)], axis=1)
    table, _ = lax.scan(reduce, table, lax.iota(jnp.int32, count))
    return table[:, m:], table[:, :m]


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
    if rows.ndim == 2 and len(vector) >= _LONG:
        return jnp.dot(rows, vector, precision=lax.Precision.HIGHEST)
    return jnp.sum(rows * vector[None], axis=1)


def combined(weights: Float[Array, "rows *runs"], rows: Rows) -> Float[Array, "columns *runs"]:
    return jnp.sum(weights[:, None] * rows, axis=0)
