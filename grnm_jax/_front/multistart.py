"""A search for all the minima in a box."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._codes import Status
from .layout import Layout, flat_rows, read_start
from .solution import Solution, brief
from .sweep import sweep


class Minima(eqx.Module):
    """Distinct minima, lowest first. It has a length, and indexing gives one of them."""

    x: PyTree
    """Their positions, along the first axis."""
    fun: Float[Array, "..."]
    count: Int[np.ndarray, "..."]
    """How many runs ended at each."""

    def __len__(self) -> int:
        return len(self.count)

    def __getitem__(self, index: Any) -> "Minima":
        return _rows(self, np.arange(len(self))[index])

    def __repr__(self) -> str:
        if np.ndim(self.count) == 0:
            return f"fun: {self.fun:<12.6g} count: {self.count:<6} x: {brief(self.x)}"
        lines = [repr(self[k]) for k in range(min(len(self), 10))] + ["..."] * (len(self) > 10)
        return "\n  ".join([f"{len(self)} minima", *lines])


class Search(eqx.Module):
    """What `multistart` found."""

    best: Solution
    """The run with the lowest value."""
    minima: Minima
    """Where the runs that converged ended."""
    runs: Solution
    """Every run."""
    starts: PyTree
    """Where each run began."""
    basins: Int[np.ndarray, " runs"]
    """For each run, its index in `minima`, or -1 if it did not converge."""

    def __repr__(self) -> str:
        return f"{self.minima!r}\n{self.runs!r}"


def multistart(
    fun: Callable[..., Any],
    lower: PyTree,
    upper: PyTree,
    args: Any = (),
    *,
    starts: int = 1024,
    seed: int = 0,
    radius: float = 3e-3,
    **options: Any,
) -> Search:
    """Minimise from Sobol starts spread over a box, and group the results into distinct minima.

    Args:
        fun: As in `minimize`.
        lower: One corner of the box, which also gives `x` its shape. The runs stay inside.
        upper: The other corner.
        args: Further arguments of `fun`.
        starts: How many runs.
        seed: Seeds the scrambling of the Sobol sequence.
        radius: Results closer than this share of the box, along every axis, are one minimum.
        **options: Any option of `sweep`. The default `step` is 5% of the box.

    Example:
        >>> import grnm_jax as grnm
        >>> found = grnm.multistart(grnm.problems.himmelblau, [-5, -5], [5, 5], starts=64)
        >>> len(found.minima)
        4
    """
    from scipy.stats import qmc  # Slow to import.

    if not isinstance(starts, int | np.integer) or starts < 1:
        raise ValueError(f"`starts` must be how many runs to make, got {starts!r}.")
    if not radius >= 0:
        raise ValueError(f"`radius` must be zero or more, got {radius!r}.")
    layout, low, high = _read_box(lower, upper)
    width = high - low
    # A prefix of a power of two keeps the sequence's balance as well as any other count can.
    unit = qmc.Sobol(layout.size, rng=seed).random_base2(int(starts - 1).bit_length())[:starts]
    points = layout.parameters(np.clip((low + unit * width).astype(layout.dtype), low, high))
    options.setdefault("step", 0.05 * width)
    x0 = eqx.combine(points, layout.rest)
    axes = jax.tree.map(lambda leaf: 0 if eqx.is_inexact_array(leaf) else None, x0)
    runs = sweep(fun, x0, args, x0_axis=axes, lower=low, upper=high, **options)

    order = np.argsort(np.asarray(runs.fun), kind="stable")
    converged = order[np.asarray(runs.status)[order] == Status.CONVERGED]
    basins, lowest = _group(flat_rows(runs.x, starts), converged, radius * width)
    counts = np.bincount(basins[basins >= 0], minlength=len(lowest))
    minima = Minima(_rows(runs.x, lowest), runs.fun[lowest], counts)
    return Search(_rows(runs, order[0]), minima, runs, x0, basins)


def _read_box(lower: PyTree, upper: PyTree) -> tuple[Layout, np.ndarray, np.ndarray]:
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


def _group(
    ends: np.ndarray, candidates: np.ndarray, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each run's group and each group's lowest run, given the candidates from the lowest up."""
    groups, lowest = np.full(len(ends), -1), []
    while len(candidates):
        near = np.all(np.abs(ends[candidates] - ends[candidates[0]]) <= reach, axis=1)
        groups[candidates[near]] = len(lowest)
        lowest.append(candidates[0])
        candidates = candidates[~near]
    return groups, np.array(lowest, int)


def _rows(tree: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index] if eqx.is_array(leaf) else leaf, tree)
