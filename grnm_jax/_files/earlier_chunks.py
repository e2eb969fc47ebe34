"""The counts behind the statistics, for a chunk that was saved without them."""

import numpy as np

from .._codes import Scatter
from .._solve.solution import Solution
from .._trees import replace

SAMPLE = "sample."
_UNKNOWN = -1


def has_sample(arrays: dict[str, np.ndarray]) -> bool:
    return f"{SAMPLE}free" in arrays


def with_sample(arrays: dict[str, np.ndarray], inputs: dict[str, str]) -> dict[str, np.ndarray]:
    """Given all of a chunk's arrays, and its manifest's `inputs`."""
    if has_sample(arrays):
        return arrays
    simplex = arrays[".simplex"]
    # A manifest holds only digests of the bounds. Equal ones leave the simplex flat.
    may_be_pinned = (simplex == simplex[:, :1]).all(axis=1).any(axis=1)
    is_unknown = may_be_pinned & (inputs.keys() >= {"lower", "upper"})
    is_unknown |= bool(inputs.keys() & {"constraints", "equalities"})
    found = {"free": np.where(is_unknown, _UNKNOWN, simplex.shape[-1])}
    residuals = [a.reshape(len(a), -1) for k, a in arrays.items() if k.startswith(".residuals")]
    if residuals:
        counts = [(~np.isnan(a)).sum(axis=1) * (1 + np.iscomplexobj(a)) for a in residuals]
        found["points"] = np.sum(counts, axis=0)
        scatter = Scatter.KNOWN if "absolute_sigma" in inputs else Scatter.ESTIMATED
        found["scatter"] = np.full(len(simplex), scatter)
    return arrays | {SAMPLE + name: counts.astype(np.int32) for name, counts in found.items()}


def without_unknown(runs: Solution) -> Solution:
    """Such chunks also lack the active constraints."""
    if runs._sample is None or np.all(np.asarray(runs._sample.free) != _UNKNOWN):
        return runs
    return replace(runs, _sample=None, active=None)
