"""The box of `multistart`, and its starts."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._inputs.arrays import read_tree
from .._inputs.labels import has_labels
from .._inputs.layout import Layout, read_start
from .._inputs.spread import read_count, sobol_shares, spread


def fuller_corner(lower: PyTree, upper: PyTree) -> PyTree:
    """The corner that gives the starts their form. The other may be a single number."""
    if lower is None or upper is None:
        raise ValueError("`multistart` needs both `lower` and `upper`.")
    corners = {"lower": lower, "upper": upper}
    sizes = {k: _layout(corner, k).size for k, corner in corners.items()}
    return corners[max(corners, key=lambda name: (sizes[name], has_labels(corners[name])))]


def read_box(corner: PyTree, lower: PyTree, upper: PyTree) -> tuple[Layout, np.ndarray, np.ndarray]:
    layout = _layout(corner, "lower")
    low, high = layout.flatten(lower, "lower"), layout.flatten(upper, "upper")
    if not np.all(np.isfinite(low) & np.isfinite(high)):
        raise ValueError("`lower` and `upper` must be finite, since the starts fill that box.")
    if np.any(low > high):
        raise ValueError("`lower` is above `upper`. Swap them.")
    return layout, low, high


def _layout(corner: PyTree, name: str) -> Layout:
    def widened(leaf: Any) -> Any:  # Half precision will do for a bound, but not for a start.
        return leaf.astype(float) if eqx.is_inexact_array(leaf) and leaf.itemsize < 4 else leaf

    return read_start(jax.tree.map(widened, read_tree(corner, name)))[0]


def sobol_starts(
    layout: Layout, low: np.ndarray, high: np.ndarray, count: int, seed: int
) -> PyTree:
    points = spread(sobol_shares(read_count(count), layout.size, seed), low, high)
    return layout.unflatten(np.clip(points.astype(layout.dtype), low, high))
