"""A Poisson likelihood as a sum of squares: the signed roots of the deviance's terms."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._codes import Scatter
from .models import Misfit, SquaresWithGaps, predict

_NEAR = 0.25  # In v. Beyond it, the terms of the closed form cancel by less than a digit.


class Deviance(Misfit):
    def _residuals(self, y: Array, fitted: Array, weights: Any) -> Array:
        return signed_roots(y, fitted)


class Counts(SquaresWithGaps):
    _known_scatter: ClassVar[Scatter] = Scatter.POISSON

    @property
    def _information(self) -> Callable[..., Any]:
        misfit: Any = self.residuals
        return _Stabilised(misfit.model)


class _Stabilised(Misfit):
    """The expected counts on the scale where their variance is 1."""

    def __call__(self, p: PyTree, x: PyTree, y: Array, weights: Any, **key: Any) -> Array:
        return jnp.where(jnp.isnan(y), 0, 2 * jnp.sqrt(predict(self.model, p, x, y.shape, **key)))


def means_of(stabilised: Array) -> Array:
    """NaN where the model is negative."""
    return (stabilised / 2) ** 2


def signed_roots(counts: Array, means: Array) -> Array:
    """Of 2 (m − y + y ln(y/m)). That is 2 (y + m) v² g(v), where v = (y − m) / (y + m).

    Near m = y the terms cancel, and g comes from the series of atanh. Impossible counts give inf.
    """
    is_positive = means > 0
    safe = jnp.where(is_positive, means, 1).astype(counts.dtype)  # Or gradients would be NaN.
    total = counts + safe
    v = (counts - safe) / total
    terms = math.ceil(math.log(float(jnp.finfo(v.dtype).eps), _NEAR) / 2)
    series = jnp.zeros_like(v)
    for k in range(terms, 0, -1):
        series = series * (v * v) + 1 / (2 * k + 1)
    is_near, logarithm = jnp.abs(v) < _NEAR, jnp.log(jnp.where(counts > 0, counts, safe) / safe)
    far = (counts * logarithm - (counts - safe)) / (total * jnp.where(is_near, 1, v * v))
    roots = v * jnp.sqrt(2 * total * jnp.where(is_near, 1 + (1 + v) * v * series, far))
    is_certain = (means == 0) & (counts == 0)
    return jnp.where(is_positive & (counts >= 0), roots, jnp.where(is_certain, 0, jnp.inf))
