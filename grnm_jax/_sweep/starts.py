"""Starts spread over a box."""

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from .._inputs.layout import Layout, read_start


def read_box(lower: PyTree, upper: PyTree) -> tuple[Layout, np.ndarray, np.ndarray]:
    corners = lower, upper
    if any(corner is None for corner in corners):
        raise ValueError("`multistart` needs both `lower` and `upper`.")
    layout = max((read_start(corner)[0] for corner in corners), key=lambda layout: layout.size)
    low, high = layout.flatten(lower, "lower"), layout.flatten(upper, "upper")
    if not np.all(np.isfinite(low) & np.isfinite(high)):
        raise ValueError("`lower` and `upper` must be finite, since the starts fill that box.")
    if np.any(low > high):
        raise ValueError("`lower` is above `upper`. Swap them.")
    return layout, low, high


def sobol_starts(
    layout: Layout, low: np.ndarray, high: np.ndarray, count: int, seed: int
) -> PyTree:
    from scipy.stats import qmc  # Slow to import.

    if not isinstance(count, int | np.integer) or count < 1:
        raise ValueError(f"`starts` must be how many runs to make, got {count!r}.")
    # A prefix of a power of two keeps the sequence's balance as well as any other count can.
    unit = qmc.Sobol(layout.size, rng=seed).random_base2(int(count - 1).bit_length())[:count]
    points = np.clip((low + unit * (high - low)).astype(layout.dtype), low, high)
    return eqx.combine(layout.parameters(points), layout.rest)
