"""Starts spread over a box, and the distinct minima at which their runs end."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._codes import Status
from .._inputs.arrays import read_tree
from .._inputs.labels import has_labels
from .._inputs.layout import Layout, flat_rows, read_start
from .._solve.solution import Solution, named
from .._solve.table import as_table, brief, keep_names, names_of


class Minima(eqx.Module):
    """Distinct minima, lowest first. It has a length, and indexing gives one of them."""

    x: PyTree
    """Their positions, along the first axis."""
    fun: Float[Array, "..."]
    count: Int[np.ndarray, "..."]
    """How many runs ended at each."""
    _runs: Any = None
    """The lowest run at each."""

    def to_pandas(self) -> Any:
        """As `Solution.to_pandas`, for the lowest run at each minimum, and with its `count`."""
        return as_table(named(self._runs, names_of(self)), count=self.count)

    def __len__(self) -> int:
        return len(self.count)

    def __getitem__(self, index: Any) -> "Minima":
        return keep_names(rows_in(self, np.arange(len(self))[index]), names_of(self))

    def __repr__(self) -> str:
        if np.ndim(self.count) == 0:
            return f"fun: {self.fun:<12.6g} count: {self.count:<6} x: {brief(self.x)}"
        lines = [repr(self[k]) for k in range(min(len(self), 10))] + ["..."] * (len(self) > 10)
        return "\n  ".join([f"{len(self)} minima", *lines])


class Search(eqx.Module):
    """What `multistart` found."""

    best: Solution
    """The run with the lowest value; if none is feasible, with the least violation."""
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


def find_minima(runs: Solution, starts: PyTree, reach: np.ndarray) -> Search:
    """Runs that converged within `reach` of each other, along every axis, share a minimum."""
    order = np.lexsort((np.where(np.isinf(runs.fun), runs.violation, 0), runs.fun))
    converged = order[np.asarray(runs.status)[order] == Status.CONVERGED]
    basins, lowest = _group(flat_rows(runs.x, len(order)), converged, reach)
    counts = np.bincount(basins[basins >= 0], minlength=len(lowest))
    # In NumPy, where picking rows compiles nothing.
    own = jax.tree.map(lambda a: np.asarray(a)[lowest] if eqx.is_array(a) else a, runs)
    minima = Minima(rows_in(runs.x, lowest), runs.fun[lowest], counts, own)
    best = named(rows_in(runs, order[0]), names_of(runs))
    return Search(best, keep_names(minima, names_of(runs)), runs, starts, basins)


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


def rows_in(tree: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index] if eqx.is_array(leaf) else leaf, tree)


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
    from scipy.stats import qmc  # Slow to import.

    if not isinstance(count, int | np.integer) or count < 1:
        raise ValueError(f"`starts` must be how many runs to make, got {count!r}.")
    # A prefix of a power of two keeps the sequence's balance as well as any other count can.
    unit = qmc.Sobol(layout.size, rng=seed).random_base2(int(count - 1).bit_length())[:count]
    points = np.clip((low + unit * (high - low)).astype(layout.dtype), low, high)
    return layout.unflatten(points)
