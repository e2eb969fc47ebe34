"""How far a fitted curve could be off, given its parameters' covariance."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree
from scipy import special

from .._inputs.layout import read_start
from .._inputs.models import predict
from .solution import Solution

_STEP = 0.1  # In standard errors.


def band(
    model: Any, x: PyTree, shape: tuple[int, ...], sol: Solution, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """The curve, and half the width of its band by the delta method; NaN without a covariance.

    Each part of a complex curve has its own width.
    """
    layout, p = read_start(sol.x)
    x = jax.tree.map(lambda a: jax.numpy.asarray(a) if isinstance(a, np.ndarray) else a, x)

    def curve(p: np.ndarray) -> np.ndarray:
        fitted = predict(model, layout.unflatten(jax.numpy.asarray(p)), x, shape)
        return np.asarray(fitted, np.result_type(fitted.dtype, float))

    if sol.covariance is None or not np.isfinite(sol.covariance).all():
        return curve(p), np.full(shape, np.nan)
    covariance = np.asarray(sol.covariance, float)
    errors = np.sqrt(np.diag(covariance))
    units = np.where(errors > 0, errors, 1)
    variances, axes = np.linalg.eigh(covariance / units[:, None] / units[None])
    steps = _STEP * np.sqrt(np.maximum(variances, 0))[:, None] * axes.T * errors[None]
    changes = np.array([(curve(p + step) - curve(p - step)) / (2 * _STEP) for step in steps])
    widths = np.linalg.norm(changes.real, axis=0)
    if np.iscomplexobj(changes):
        widths = widths + 1j * np.linalg.norm(changes.imag, axis=0)
    return curve(p), special.ndtri((1 + level) / 2) * widths
