"""A user's function as a PyTree, with everything it closes over as explicit leaves."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.core import eval_jaxpr
from jax.extend.core import Jaxpr

from ._trees import vary, varying_axes
from ._types import Vector


class Traced(eqx.Module):
    """A function of one flat vector, traced once. Batching rules can see its `data`."""

    data: tuple[Any, ...]
    jaxpr: Jaxpr = eqx.field(static=True)
    output: Any = eqx.field(static=True)

    def __call__(self, x: Vector) -> Any:
        return self.output.unflatten(eval_jaxpr(self.jaxpr, self.data, x))


def trace(function: Callable[[Vector], Any], like: Vector) -> Traced:
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(like)
    data = tuple(jax.numpy.asarray(constant) for constant in closed.consts)
    if not varying_axes(data) <= varying_axes(like):
        # Under `shard_map`, data that differs by device makes the trial points differ too.
        return trace(function, vary(like, varying_axes(data)))
    return Traced(data, closed.jaxpr, jax.tree.structure(shapes))
