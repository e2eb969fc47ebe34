"""The sum of squares that goes with the noise of a curve."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._checks import is_traced
from .correlated import Whitened, read_covariance
from .counts import Counts, Deviance
from .curves import Curves
from .models import Misfit, SquaresWithGaps
from .squares import SumOfSquares
from .stored import checked


def check_noise(likelihood: Any, sigma: Any, noise_covariance: Any, loss: Any) -> None:
    if likelihood is not None and not (isinstance(likelihood, str) and likelihood == "poisson"):
        raise ValueError(
            f'`likelihood` must be "poisson", or None for squares, got {likelihood!r}.'
        )
    given = dict(likelihood=likelihood, sigma=sigma, noise_covariance=noise_covariance)
    named = [f"`{name}`" for name, value in given.items() if value is not None]
    if len(named) > 1:
        raise ValueError(f"{' and '.join(named)} each say how large the noise is. Give only one.")
    if likelihood is not None and loss != "linear":
        raise ValueError(f'`likelihood="poisson"` cannot be combined with the `loss` {loss!r}.')


def with_noise(
    model: Any, curves: Curves, likelihood: Any, noise_covariance: Any, loss: str, scale: Any
) -> tuple[SumOfSquares, Curves]:
    x, y, weights = curves.args
    if likelihood is not None:
        if np.iscomplexobj(y):
            raise TypeError('`y` is complex, but `likelihood="poisson"` is for counts.')
        y = _refusing(y, lambda counts: counts < 0, _NEGATIVE)
        return Counts(Deviance(model), loss, scale), curves._replace(args=(x, y, weights))
    if noise_covariance is None:
        return SquaresWithGaps(Misfit(model), loss, scale), curves
    weights, matrix = read_covariance(noise_covariance, curves.point_shape)
    args = x, _refusing(y, np.isnan, _GAPS), weights
    return SquaresWithGaps(Whitened(model, matrix), loss, scale), curves._replace(args=args)


def _refusing(y: Any, is_bad: Callable[[np.ndarray], np.ndarray], message: str) -> Any:
    def check(values: Any, runs: range) -> Any:
        if is_bad(np.asarray(values)).any():
            raise ValueError(message)
        return values

    return y if is_traced(y) else checked(y, check)


_NEGATIVE = (
    '`y` has negative counts, which `likelihood="poisson"` cannot give. Put a background in the'
    " model instead of subtracting it. To leave a point out, make it NaN."
)
_GAPS = (
    "`noise_covariance` cannot be combined with gaps: NaN, masked points or curves of unequal"
    " length. Remove those points from the data, and their rows and columns from the matrix."
)
