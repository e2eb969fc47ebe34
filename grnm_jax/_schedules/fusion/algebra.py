"""Small products, factorisations and solves, with the conventions of `jax.lax.linalg`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._geometry.vertices import row, with_row
from ..._types import Basis, Count


def product(left: Array, right: Array, axes: Any) -> Array:
    """As `lax.dot_general`."""

    def ordered(array: Array, summed: Any, batch: Any) -> tuple[Array, int]:
        free = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
        return array.transpose(*summed, *batch, *free), len(free)

    (left, rows), (right, columns) = map(ordered, (left, right), *axes)
    shared = left.ndim - rows
    left = jnp.expand_dims(left, range(left.ndim, left.ndim + columns))
    right = jnp.expand_dims(right, range(shared, shared + rows))
    return jnp.sum(left * right, axis=tuple(range(len(axes[0][0]))), dtype=left.dtype)


def for_each(function: Callable[..., Any], ndim: int = 2) -> Callable[..., Any]:
    """`function` of arrays with so many axes, in a loop over any others before those."""

    @functools.wraps(function)
    def mapped(*arrays: Array, **options: Any) -> Any:
        batch = arrays[0].shape[:-ndim]
        if not batch:
            return function(*arrays, **options)
        stacks = [array.reshape(-1, *array.shape[-ndim:]) for array in arrays]
        results = lax.map(lambda one: function(*one, **options), stacks)
        return jax.tree.map(lambda result: result.reshape(batch + result.shape[1:]), results)

    return mapped


@for_each
def cholesky(matrix: Basis) -> Basis:
    """From the lower triangle. All NaN unless that is positive definite."""
    index = lax.iota(jnp.int32, len(matrix))

    def eliminate(rest: Basis, k: Count) -> tuple[Basis, Array]:
        line = row(rest, k)
        column = jnp.where(index < k, 0, line / jnp.sqrt(row(line, k)))
        return rest - column[:, None] * column[None], column

    factor = lax.scan(eliminate, matrix.T, index)[1].T
    return jnp.where(jnp.any(jnp.isnan(factor)), jnp.nan, factor)


@for_each
def lu(matrix: Basis) -> tuple[Basis, Array, Array]:
    """With partial pivoting: both factors in one matrix, the swaps, and their permutation."""
    index = lax.iota(jnp.int32, len(matrix))

    def eliminate(carry: tuple[Basis, Array], k: Count) -> tuple[tuple[Basis, Array], Count]:
        pivot = lax.argmax(jnp.where(index < k, -1, jnp.abs(row(carry[0].T, k))), 0, jnp.int32)
        rows, order = (with_row(with_row(a, k, row(a, pivot)), pivot, row(a, k)) for a in carry)
        top, column = row(rows, k), row(rows.T, k)
        factors = (column / jnp.where(row(top, k) == 0, 1, row(top, k)))[:, None]
        below = jnp.where(index[None] == k, factors, rows - factors * top[None])
        return (jnp.where((index[:, None] > k) & (index[None] >= k), below, rows), order), pivot

    (rows, order), pivots = lax.scan(eliminate, (matrix, index), index)
    return rows, pivots, order


@for_each
def solve_triangular(
    matrix: Basis,
    right: Float[Array, "n k"],
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Float[Array, "n k"]:
    index, flips = lax.iota(jnp.int32, len(matrix)), transpose_a == left_side
    columns, forwards = (matrix if flips else matrix.T), lower != flips

    def substitute(rest: Array, k: Count) -> tuple[Array, Array]:
        column = row(columns, k)
        found = row(rest, k) if unit_diagonal else row(rest, k) / row(column, k)
        return rest - column[:, None] * found[None], found

    solved = lax.scan(substitute, right if left_side else right.T, index, reverse=not forwards)[1]
    return solved if left_side else solved.T
