"""A `Solution` as text."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._codes import BATCH_MESSAGES, DOUBTS, Doubt, Status
from .table import parameters

_MOST_PARAMETERS = 40


def describe(sol: Any) -> str:
    lines = _of_a_batch(sol) if np.ndim(sol.status) else _of_one_run(sol)
    return "\n  ".join(lines)


def brief(x: PyTree) -> str:
    def show(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        return _Verbatim(np.array2string(np.asarray(leaf), threshold=12))

    return eqx.tree_pformat(jax.tree.map(show, x)).replace("\n", "\n     ")


def status_lines(counts: np.ndarray) -> list[str]:
    """Given the number of runs for each code."""
    found = [(Status(code), count) for code, count in enumerate(counts) if count]
    return [f"{count:,} {status.name}. {BATCH_MESSAGES[status]}" for status, count in found]


class _Verbatim(str):
    def __repr__(self) -> str:
        return str(self)


def _of_one_run(sol: Any) -> list[str]:
    lines = ["Solution", f"status: {Status(int(sol.status)).name}. {sol.message}"]
    lines.append(f"fun: {np.asarray(sol.fun):.8g}")
    lines += [f"violation: {np.asarray(sol.violation):.3g}"] if sol.violation else []
    if sol.stderr is None:
        lines.append(f"x: {brief(sol.x)}")
    else:
        lines += _table({name: f"{x:.6g} ± {error:.3g}" for name, x, error in parameters(sol)})
        lines += [DOUBTS[Doubt(int(sol._doubt))]] if sol._doubt else []
    return [*lines, f"nfev: {sol.nfev}, nit: {sol.nit}"]


def _of_a_batch(sol: Any) -> list[str]:
    status, fun, nfev = map(np.asarray, (sol.status, sol.fun, sol.nfev))
    lines = [f"Solution of {status.size:,} runs, batch shape {status.shape}"]
    lines += status_lines(np.bincount(status.ravel()))
    if status.size:
        lines += [f"fun: {_range(fun, '.6g')}", f"nfev: {_range(nfev, ',')}"]
    if np.any(sol.violation):
        lines.append(f"violation: {_range(np.asarray(sol.violation), '.3g')}")
    if np.any(sol._noise):
        lines.append(f"deviation of the noise: {_range(np.asarray(sol._noise), '.2g')}")
    if sol.stderr is None:
        return lines
    medians = {
        name: f"median {_median(x[np.asarray(sol.success)]):.6g}, median error {_median(error):.3g}"
        for name, x, error in parameters(sol)
    }
    doubts = zip(*np.unique(sol._doubt, return_counts=True), strict=True)
    lines += _table(medians)
    return lines + [f"In {count:,}: {DOUBTS[code]}" for code, count in doubts if code]


def _table(rows: dict[str, str]) -> list[str]:
    width = max(map(len, rows))
    lines = [f"{name + ':':<{width + 1}} {text}" for name, text in rows.items()]
    return lines[:_MOST_PARAMETERS] + ["..."] * (len(lines) > _MOST_PARAMETERS)


def _median(values: Any) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if known.size else np.nan


def _range(values: np.ndarray, style: str) -> str:
    low, middle, high = np.quantile(values, [0, 0.5, 1], method="lower")
    return f"min {low:{style}}, median {middle:{style}}, max {high:{style}}"
