"""`SumOfSquares`, and reading residuals."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._checks import enforce, namespace
from .._codes import Scatter
from .._geometry.loss import LOSSES, Loss
from .._types import Scalar
from .arrays import is_number, read_tree


class SumOfSquares(eqx.Module):
    """An objective that keeps its residuals, so that `GRNM()` can take Gauss-Newton steps.

    Use it as `fun` in `minimize`, `resume`, `sweep` or `multistart`. Its value is the sum of
    `scale**2 * rho(r**2 / scale**2)` over the residuals r. That is twice SciPy's `cost`.

    Args:
        residuals: `residuals(x, *args)` returns an array of any shape, or a PyTree of them. With
            `has_aux`, it returns those and the aux.
        loss: The function rho(z), as in SciPy's `least_squares`: "linear" is z, "soft_l1" is
            2 (√(1 + z) − 1), "huber" is z up to 1 and then 2 √z − 1, "cauchy" is ln(1 + z), and
            "arctan" is arctan z.
        scale: The size from which a robust loss takes a residual for an outlier: SciPy's `f_scale`.
    """

    residuals: Callable[..., Any]
    loss: str = eqx.field(static=True)
    scale: Any

    _has_gaps: ClassVar[bool] = False
    _known_scatter: ClassVar[Scatter] = Scatter.KNOWN

    def __init__(
        self, residuals: Callable[..., Any], loss: str = "linear", scale: ArrayLike = 1.0
    ) -> None:
        if not callable(residuals):
            raise TypeError(f"`residuals` must be a function, got {residuals!r}.")
        self.residuals, self.loss, self.scale = residuals, loss, read_loss(loss, scale).scale

    def __call__(self, x: PyTree, *args: Any, **key: Any) -> Scalar:
        """The value at `x`."""
        return self._loss.value(read_residuals(self.residuals(x, *args, **key)))

    @property
    def _loss(self) -> Loss:
        return Loss(self.scale, self.loss, self._has_gaps)

    @property
    def _information(self) -> Callable[..., Any] | None:
        """See `Objective`."""
        return None


def read_loss(name: Any, scale: Any) -> Loss:
    if not isinstance(name, str) or name not in LOSSES:
        raise ValueError(f"`loss` must be one of {LOSSES}, got {name!r}.")
    if not is_number(scale) or np.ndim(scale):
        raise TypeError(f"`scale` must be one number, got {scale!r}.")
    loss = Loss(namespace(scale).asarray(scale) * np.ones((), np.float32), name)
    enforce([(loss.is_valid, f"`scale` must be positive and finite, got {scale}.")])
    return loss


def read_residuals(residuals: PyTree, dtype: Any = None) -> PyTree:
    """With float arrays as leaves, of `dtype` if that is given."""
    residuals = read_tree(residuals, "residuals")
    leaves = jax.tree.leaves(residuals)
    for leaf in leaves:
        if eqx.is_array_like(leaf) and np.iscomplexobj(leaf):
            raise TypeError("The residuals are complex. Give the pair `(r.real, r.imag)`.")
        if not is_number(leaf):
            raise TypeError(
                f"The residuals must be real numbers, got {leaf!r}. For extra data, use `has_aux`."
            )
    if not sum(map(np.size, leaves)):
        raise ValueError(f"There must be at least one residual, got {residuals!r}.")
    dtype = dtype or jnp.result_type(float, *leaves)
    return jax.tree.map(lambda leaf: namespace(leaf).asarray(leaf).astype(dtype), residuals)


def require_same_shapes(residuals: PyTree, earlier: PyTree) -> None:
    given, wanted = shapes_of(residuals), shapes_of(earlier)
    if jax.tree.flatten(given) != jax.tree.flatten(wanted):
        raise ValueError(f"The residuals have shape {given}, but this run's have shape {wanted}.")


def shapes_of(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: _Shape(np.shape(leaf)), tree)


class _Shape(tuple[int, ...]):
    """A tuple that JAX takes for a leaf."""
