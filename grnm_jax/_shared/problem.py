"""The curves of a global fit, and working through them in blocks."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._geometry.loss import Loss
from .._geometry.precision import magnitude
from .._geometry.region import Place, Region
from .._inputs.functions import Objective, with_inputs
from .._inputs.layout import Layout
from .._solve.solution import Solution
from .._traced import Traced
from .._trees import replace, varying_axes
from .._types import Residuals, Scalar, Vector

T = TypeVar("T")
# From flat starts to fits whose `x` is flat, with the shared parameters held.
FitEach: TypeAlias = Callable[[Float[Array, "curves whole"]], Solution]

_BLOCK_ELEMENTS = 2**20  # In the Jacobians of a block, which bounds the working memory.


class Curve(NamedTuple):
    objective: Traced
    information: Traced | None
    layout: Layout
    x: Vector
    """Its own and the shared parameters."""
    data_size: Scalar
    """The norm of the data, in the unit of the residuals."""

    def residuals(self, x: Vector, form: Callable[[PyTree], Residuals]) -> Residuals:
        """inf at a wall."""
        value, _, residuals = self.objective.one_at_a_time(x)
        return jnp.where(value < jnp.inf, form(residuals), jnp.inf)


class Problem(eqx.Module):
    fun: Objective
    layout: Layout
    """It holds the parameters that the user has fixed or tied."""
    region: Region
    args: tuple[Any, ...]
    starts: Float[Array, "curves whole"]
    data_sizes: Float[Array, " curves"]
    unit: Scalar
    """Of the residuals, so that no sum over the curves overflows. It is a power of two."""
    is_per_curve: tuple[bool, ...] = eqx.field(static=True)
    """For each of `args`."""
    shared: tuple[int, ...] = eqx.field(static=True)
    """Positions among the layout's free parameters."""

    @property
    def own(self) -> tuple[int, ...]:
        return tuple(k for k in range(self.layout.size) if k not in self.shared)

    @property
    def shared_in_whole(self) -> np.ndarray:
        held = self.layout.held
        return np.array([k if held is None else held.free[k] for k in self.shared])

    @property
    def loss(self) -> Loss:
        assert self.fun.loss is not None
        return self.fun.loss

    def place(self, shared: Vector) -> Place:
        region = jax.tree.map(lambda vector: vector[np.array(self.shared)], self.region)
        return Place(shared, self.unit, magnitude(shared, region.step), region)

    def starts_at(self, shared: Vector, x: Array, goes_on: Array) -> Float[Array, "curves whole"]:
        """The curves that do not go on from `x` begin at the user's start."""
        return jnp.where(goes_on[:, None], x, self.starts).at[:, self.shared_in_whole].set(shared)

    def for_each(
        self, function: Callable[..., T], x: Float[Array, "curves whole"], more: PyTree
    ) -> T:
        """`function` of each `Curve`, and of its row of `more`."""

        def of_row(k: Array) -> T:
            return function(self._curve(k, x[k]), jax.tree.map(lambda rows: rows[k], more))

        count, jacobian = len(x), self.layout.size * self.fun.residual_count
        blocks = -(-count // max(1, _BLOCK_ELEMENTS // jacobian))
        width = -(-count // blocks)
        rows = jnp.minimum(lax.iota(jnp.int32, blocks * width), count - 1).reshape(blocks, width)
        results: PyTree = lax.map(jax.vmap(of_row), rows)
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], results)

    def _curve(self, k: Array, whole: Vector) -> Curve:
        args = tuple(
            a[k] if own else a for a, own in zip(self.args, self.is_per_curve, strict=True)
        )
        layout, x = self.layout, whole
        if layout.held is not None:
            layout, x = (
                replace(layout, held=replace(layout.held, start=x)),
                layout.held.free_part(x),
            )
        axes, information = varying_axes((self, whole)), self.fun.information
        objective = with_inputs(self.fun.function, args, layout, None, axes)
        information = information and with_inputs(information, args, layout, None, axes)
        return Curve(objective, information, layout, x, self.data_sizes[k])
