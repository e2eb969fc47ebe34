"""A function that `vmap` applies to a block of its batch at a time."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

T = TypeVar("T")


def in_blocks(function: Callable[..., T], width: int) -> Callable[..., T]:
    """That bounds the memory, and a loop waits only for the slowest of its own block."""
    call = custom_vmap(function)

    @call.def_vmap
    def in_batch(size: int, batched: Any, *args: Any) -> tuple[T, Any]:
        leaves, structure = jax.tree.flatten(args)

        def of_row(k: jax.Array, function: Callable[..., T]) -> T:
            pairs = zip(leaves, jax.tree.leaves(batched), strict=True)
            return function(*structure.unflatten(a[k] if own else a for a, own in pairs))

        rows = lax.iota(jnp.int32, size)
        if width == 1 and size:
            results = lax.map(lambda k: of_row(k, call), rows)
        elif width >= size:
            axes = jax.tree.map(lambda own: 0 if own else None, tuple(batched))
            results = jax.vmap(function, axes)(*args)
        else:
            blocks = jnp.pad(rows, (0, -size % width), mode="edge").reshape(-1, width)
            results = lax.map(jax.vmap(lambda k: of_row(k, function)), blocks)
            results = jax.tree.map(lambda a: a.reshape(blocks.size, *a.shape[2:])[:size], results)
        return results, jax.tree.map(lambda _: True, results)

    return call
