"""Many runs, each leaf stored once along only the `vmap` axes that it varies on."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._traced import Traced
from .._types import Count
from .machine import Run, Setup

T = TypeVar("T")


class Job(NamedTuple):
    objective: Traced
    setup: Setup
    run: Run


class Batch(eqx.Module):
    """A grid of jobs. A data set shared by a thousand starts is not copied a thousand times."""

    leaves: list[jax.Array]
    structure: Any = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    """The size of each `vmap`, outermost first."""
    mapped: tuple[tuple[bool, ...], ...] = eqx.field(static=True)
    """For each leaf, which of those axes it has."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def job(self, index: Count) -> Job:
        """The job at a position in the flattened grid."""
        position = []
        for size in reversed(self.shape[1:]):
            position.insert(0, lax.rem(index, jnp.asarray(size, jnp.int32)))
            index = lax.div(index, jnp.asarray(size, jnp.int32))
        position.insert(0, index)

        def pick(leaf: jax.Array, mapped: tuple[bool, ...]) -> jax.Array:
            for coordinate, has_axis in zip(position, mapped, strict=False):
                if has_axis:
                    leaf = lax.dynamic_index_in_dim(
                        leaf, coordinate, keepdims=False, allow_negative_indices=False
                    )
            return leaf

        return self.structure.unflatten(list(map(pick, self.leaves, self.mapped)))

    def varying(self) -> Job:
        """A job whose leaves say whether they differ between runs."""
        return self.structure.unflatten([any(mapped) for mapped in self.mapped])

    def on_grid(self, rows: T) -> T:
        """With the axes of the `vmap`s in place of the one along which the jobs lie."""
        return jax.tree.map(lambda leaf: leaf.reshape(self.shape + leaf.shape[1:]), rows)

    def map(self, function: Callable[..., T], *more: Any) -> T:
        """`function` of each job and its row of `more`. The results too lie along one axis."""

        def mapped(leaves: list[jax.Array], more: Any) -> T:
            return function(self.structure.unflatten(leaves), *more)

        for axis in reversed(range(len(self.shape))):
            axes = [0 if flags[axis] else None for flags in self.mapped]
            mapped = jax.vmap(mapped, (axes, 0), axis_size=self.shape[axis])
        results = mapped(self.leaves, self.on_grid(more))
        return jax.tree.map(lambda a: a.reshape(self.size, *a.shape[len(self.shape) :]), results)

    def runs(self) -> Run:
        """Every job's run, along one axis."""

        def spread(leaf: jax.Array, mapped: tuple[bool, ...]) -> jax.Array:
            own = leaf.shape[sum(mapped) :]
            leaf = jnp.expand_dims(leaf, [k for k, has_axis in enumerate(mapped) if not has_axis])
            return jnp.broadcast_to(leaf, self.shape + own).reshape(self.size, *own)

        whole, mapped = map(self.structure.unflatten, (self.leaves, self.mapped))
        return jax.tree.map(spread, whole.run, mapped.run)

    def with_runs(self, runs: Run) -> "Batch":
        """With these runs, which lie along one axis, in place of its own."""
        whole = self.structure.unflatten(self.leaves)
        leaves, structure = jax.tree.flatten(whole._replace(run=self.on_grid(runs)))
        others = len(jax.tree.leaves(whole._replace(run=None)))
        mapped = self.mapped[:others] + ((True,) * len(self.shape),) * (len(leaves) - others)
        return Batch(leaves, structure, self.shape, mapped)
