"""Noise that is correlated between a curve's points."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._checks import enforce, is_traced, namespace
from .arrays import read_array
from .models import Misfit


class Whitened(Misfit):
    """Its weights are those of the variances alone."""

    matrix: Float[Array, "m m"]
    """The inverse of the correlations' Cholesky factor."""

    def _residuals(self, y: Array, fitted: Array, weights: Any) -> Array:
        scaled = super()._residuals(y, fitted, weights)
        matrix = self.matrix.astype(scaled.dtype)
        return jnp.dot(matrix, scaled.ravel(), precision=lax.Precision.HIGHEST).reshape(y.shape)

    def _gaps(self, y: Array) -> Array:
        """Each would need a factor of its own. Under `jit`, a curve with one fails."""
        return jnp.zeros(y.shape, bool)


def read_covariance(given: Any, shape: tuple[int, ...]) -> tuple[Any, Any]:
    """The weights and the matrix of `Whitened`. If it is traced and invalid, they hold NaN."""
    import scipy.linalg  # Slow to import.

    covariance, size = read_array(given, "noise_covariance"), math.prod(shape)
    if covariance.shape not in ((size, size), shape + shape) or np.iscomplexobj(covariance):
        raise ValueError(
            f"`noise_covariance` must be one real matrix of shape {(size, size)}, with a row for"
            f" each point of a curve, got {covariance.dtype}{list(covariance.shape)}."
        )
    xp, eps = namespace(covariance), float(jnp.finfo(np.result_type(covariance.dtype, "f")).eps)
    covariance = xp.asarray(covariance, float).reshape(size, size)
    with np.errstate(all="ignore"):
        weights = 1 / xp.sqrt(xp.diagonal(covariance))
        correlations = covariance * weights[:, None] * weights[None]
        factor = _cholesky(correlations)
        is_valid = enforce(
            [
                (xp.isfinite(covariance), "`noise_covariance` must be finite."),
                (~(abs(correlations - correlations.T) > eps**0.5), _ASYMMETRIC),
                (xp.diagonal(factor) ** 2 > size * eps, _INDEFINITE),
            ]
        )
    solve = (jax.scipy if is_traced(covariance) else scipy).linalg.solve_triangular
    matrix = xp.where(is_valid, solve(factor, xp.eye(size, dtype=factor.dtype), lower=True), np.nan)
    return weights.reshape(shape), matrix


def _cholesky(matrix: Any) -> Any:
    try:
        return namespace(matrix).linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)


_ASYMMETRIC = "`noise_covariance` must be symmetric and positive definite. It is not symmetric."
_INDEFINITE = (
    "`noise_covariance` is not positive definite, or only within its rounding. If it was estimated"
    " from few curves, add a little to its diagonal."
)
