"""Sorting by counting ranks. That is quadratic, but it has no branch and uses the vector units."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ..._geometry.vertices import row, with_row
from .algebra import for_each


def sort(key: Array, *others: Array, axis: int) -> list[Array]:
    """As a stable `lax.sort` with one key."""

    def sort_line(key: Array, *others: Array) -> list[Array]:
        # Both zeros are equal, and every NaN comes last.
        canonical = jnp.where(key == 0, 0, jnp.where(key != key, jnp.nan, key)).astype(key.dtype)
        return _arranged(_ranks(_as_integers(canonical)), [key, *others])

    return _along(axis, sort_line, key, *others)


def top(values: Array, k: int, axis: int) -> list[Array]:
    """As `lax.top_k`."""

    def top_of_line(values: Array) -> list[Array]:
        columns = [values, lax.iota(jnp.int32, len(values))]
        return [column[:k] for column in _arranged(_ranks(~_as_integers(values)), columns)]

    return _along(axis, top_of_line, values)


def _as_integers(values: Array) -> Array:
    """In the same order."""
    if values.dtype.kind != "f":
        return values
    bits = lax.bitcast_convert_type(values, f"i{values.dtype.itemsize}")
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def _ranks(keys: Int[Array, " k"]) -> Int[Array, " k"]:
    index = lax.iota(keys.dtype, len(keys))

    def count(ranks: Array, other: tuple[Array, Array]) -> tuple[Array, None]:
        before = jnp.where(other[1] < index, other[0] <= keys, other[0] < keys)
        return ranks + before.astype(ranks.dtype), None

    return lax.scan(count, jnp.zeros_like(keys), (keys, index))[0]


def _arranged(ranks: Int[Array, " k"], columns: list[Array]) -> list[Array]:
    def place(k: Array, placed: list[Array]) -> list[Array]:
        pairs = zip(placed, columns, strict=True)
        return [with_row(new, row(ranks, k), row(old, k)) for new, old in pairs]

    return lax.fori_loop(0, len(ranks), place, [jnp.zeros_like(column) for column in columns])


def _along(axis: int, function: Callable[..., list[Array]], *arrays: Array) -> list[Array]:
    results = for_each(function, 1)(*(jnp.moveaxis(array, axis, -1) for array in arrays))
    return [jnp.moveaxis(result, -1, axis) for result in results]
