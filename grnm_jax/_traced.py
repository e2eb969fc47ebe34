"""A user's function as a PyTree, with everything it closes over as explicit leaves."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
from jax.core import eval_jaxpr
from jax.custom_batching import sequential_vmap
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from ._trees import replace, vary, varying_axes
from ._types import Count, Seed, Vector


class Traced(eqx.Module):
    """A function of one flat vector, traced once. Batching rules can see its `data`."""

    data: tuple[Any, ...]
    jaxpr: Jaxpr = eqx.field(static=True)
    output: Any = eqx.field(static=True)
    seed: Seed | None = None
    """For a function that draws random numbers."""

    def __call__(self, x: Vector) -> Any:
        inputs = (x,) if self.seed is None else (self.seed, x)
        return self.output.unflatten(eval_jaxpr(self.jaxpr, self.data, *inputs))

    def one_at_a_time(self, x: Vector) -> Any:
        """The same as a call, but `vmap` loops over a callback, which it may be unable to batch."""
        call = Traced.__call__
        return (sequential_vmap(call) if calls_back(self.jaxpr) else call)(self, x)

    @property
    def shapes(self) -> Any:
        """Of its results."""
        types: list[Any] = [atom.aval for atom in self.jaxpr.outvars]
        return self.output.unflatten(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in types)

    @property
    def size(self) -> int:
        """Of its one result."""
        result: Any = self.jaxpr.outvars[0].aval
        return result.size

    def at_call(self, count: Count) -> "Traced":
        """The function with the random numbers of its evaluation number `count`."""
        if self.seed is None:
            return self
        return replace(self, seed=jax.random.key_data(jax.random.fold_in(as_key(self.seed), count)))


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation, nested ones included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def calls_back(jaxpr: Jaxpr) -> bool:
    return any("callback" in equation.params for equation in equations(jaxpr))


def as_key(seed: Seed) -> jax.Array:
    return jax.random.wrap_key_data(seed, impl="threefry2x32")


def trace(
    function: Callable[[Seed | None, Vector], Any], seed: Seed | None, like: Vector
) -> Traced:
    seed = vary(seed, varying_axes(like))
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(seed, like)
    data = tuple(jax.numpy.asarray(constant) for constant in closed.consts)
    return Traced(data, closed.jaxpr, jax.tree.structure(shapes), seed)
