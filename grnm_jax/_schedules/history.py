"""A record of a run's first iterations."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._geometry.rule import Progress
from .._geometry.vertices import row, with_row
from .._types import Count, Vertices


class History(eqx.Module):
    """One row per iteration, from the first simplex on.

    Only the first `length` rows are filled. The others hold NaN, or -1 for integers.
    """

    x: PyTree
    """The best point so far, shaped like `x0` after the leading axis."""
    fun: Float[Array, " rows"]
    """Its value."""
    simplex: Float[Array, "rows m n"]
    simplex_values: Float[Array, "rows m"]
    nfev: Int[Array, " rows"]
    step: Int[Array, " rows"]
    """The `Step` code of each iteration."""

    @property
    def length(self) -> Count:
        """How many rows are filled."""
        return jnp.sum(self.nfev >= 0, axis=-1)


def empty_history(rows: int, simplex: Vertices) -> History:
    def blank(*shape: int) -> Array:
        return jnp.full((rows, *shape), jnp.nan, simplex.dtype)

    m, n = simplex.shape
    unused = jnp.full(rows, -1, jnp.int32)
    return History(blank(n), blank(), blank(m, n), blank(m), unused, unused)


def record(history: History, progress: Progress, step: Count, due: Array) -> History:
    entry = History(
        progress.x, progress.fun, progress.simplex, progress.simplex_values, progress.nfev, step
    )
    rows = len(history.fun)
    index = jnp.clip(progress.nit - 1, 0, rows - 1)
    due = due & (progress.nit <= rows)

    def write(column: Array, value: Array) -> Array:
        return with_row(column, index, jnp.where(due, value, row(column, index)))

    return jax.tree.map(write, history, entry)
