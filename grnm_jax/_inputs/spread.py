"""Starts spread over a box."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .._checks import namespace

_WIDE = 999.0  # The ratio of the bounds beyond which a range has three orders of magnitude.


def read_count(starts: Any) -> int:
    if isinstance(starts, bool) or not isinstance(starts, int | np.integer) or starts < 1:
        raise ValueError(f"`starts` must be how many runs to make, got {starts!r}.")
    return int(starts)


def sobol_shares(count: int, n: int, seed: int) -> Float[np.ndarray, "count n"]:
    from scipy.stats import qmc  # Slow to import.

    # A prefix of a power of two keeps the sequence's balance as well as any other count can.
    return qmc.Sobol(n, rng=seed).random_base2(max(count - 1, 0).bit_length())[:count]


def is_wide(low: Any, high: Any) -> Bool[Any, " n"]:
    """The ranges that are sampled in their logarithm."""
    return (low > 0) & (high / _WIDE > low)


def spread(shares: Float[Any, "count n"], low: Any, high: Any) -> Float[Any, "count n"]:
    xp, wide = namespace(shares, low, high), is_wide(low, high)
    first, last = (xp.where(wide, xp.log(xp.where(wide, end, 1)), end)[None] for end in (low, high))
    points = (1 - shares) * first + shares * last
    points = xp.where(wide[None], xp.exp(xp.where(wide[None], points, 0)), points)
    return xp.clip(points, low[None], high[None])
