"""A `Solution` by the parameters' names, as a table and as text."""

import weakref
from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._codes import BATCH_MESSAGES, DOUBT_BITS, MESSAGES, Doubt, Status, doubt_message, with_noise
from .._inputs.names import parameter_names

T = TypeVar("T")

# By a result's identity. In its PyTree structure, labels would keep it from being stacked with
# another result, or carried through the same loop.
_names: dict[int, tuple[str, ...]] = {}
_indexes: dict[int, tuple[Any, ...]] = {}

_MOST_PARAMETERS = 40


def keep_names(result: T, names: Sequence[str]) -> T:
    return _keep(_names, result, names)


def keep_indexes(result: T, indexes: Sequence[Any]) -> T:
    """Those of pandas, one for each axis of the batch."""
    return _keep(_indexes, result, indexes)


def indexes_of(result: Any) -> tuple[Any, ...]:
    return _indexes.get(id(result), ())


def _keep(kept: dict[int, Any], result: T, labels: Sequence[Any]) -> T:
    if labels:
        kept[id(result)] = tuple(labels)
        weakref.finalize(result, kept.pop, id(result), None)
    return result


def names_of(result: Any) -> tuple[str, ...]:
    return _names.get(id(result), ())


def _parameters(sol: Any) -> list[tuple[str, np.ndarray, Any]]:
    """Each one's name, value and error, if any. The last two have the batch's shape."""
    axes = np.ndim(sol.status)

    def columns(tree: PyTree) -> list[np.ndarray]:
        arrays = [np.asarray(leaf) for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf)]
        return [a[(..., *index)] for a in arrays for index in np.ndindex(a.shape[axes:])]

    values = columns(sol.x)
    labels = names_of(sol) or sol._labels
    names = labels if len(labels) == len(values) else parameter_names(sol.x, axes, {})
    errors = [None] * len(values) if sol.stderr is None else columns(sol.stderr)
    return list(zip(names, values, errors, strict=True))


def as_table(sol: Any, **more: np.ndarray) -> Any:
    """A pandas `DataFrame`, which ends with the columns `more`."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError("`to_pandas` needs pandas: `pip install pandas`.") from error

    status = pandas.Categorical.from_codes(np.ravel(sol.status), [code.name for code in Status])
    outcome = {
        "fun": np.ravel(sol.fun),
        "success": np.ravel(sol.success),
        "status": status.remove_unused_categories(),
        "nfev": np.ravel(sol.nfev),
    } | {name: np.ravel(column) for name, column in more.items()}
    columns = {}
    for name, value, error in _parameters(sol):
        while {name, f"{name}_stderr"} & (outcome.keys() | columns.keys()):
            name = f"x.{name}"
        columns[name] = value.ravel()
        columns |= {} if error is None else {f"{name}_stderr": error.ravel()}
    axes = [*(indexes_of(sol) or map(range, np.shape(sol.status) or (1,)))]
    index = pandas.MultiIndex.from_product(axes) if len(axes) > 1 else axes[0]
    return pandas.DataFrame(columns | outcome, index)


def messages(sol: Any) -> Any:
    """How each run ended and, if it converged, any doubt about its standard errors."""
    if sol._doubt is None:
        return _outcomes(sol)
    names, (codes, index) = _names_in(sol), np.unique(sol._doubt, return_inverse=True)
    notes = [f" {doubt_message(int(c), names)}" if c > Doubt.NO_MINIMUM else "" for c in codes]
    return _outcomes(sol) + np.array(notes, object)[index.reshape(np.shape(sol._doubt))]


def _outcomes(sol: Any) -> Any:
    texts = np.array([MESSAGES[code] for code in Status], object)[np.asarray(sol.status)]
    noise = np.asarray(sol._noise)
    return np.frompyfunc(with_noise, 2, 1)(texts, noise) if noise.any() else texts


def _names_in(sol: Any) -> list[str]:
    return [name for name, *_ in _parameters(sol)]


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
    lines = ["Solution", f"status: {Status(int(sol.status)).name}. {_outcomes(sol)}"]
    lines.append(f"fun: {np.asarray(sol.fun):.8g}")
    lines += [f"violation: {np.asarray(sol.violation):.3g}"] if sol.violation else []
    if sol.stderr is None:
        lines.append(f"x: {brief(sol.x)}")
    else:
        lines += _aligned({name: f"{x:.6g} ± {error:.3g}" for name, x, error in _parameters(sol)})
        lines += [doubt_message(int(sol._doubt), _names_in(sol))] if sol._doubt else []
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
        for name, x, error in _parameters(sol)
    }
    lines, codes = lines + _aligned(medians), np.ravel(sol._doubt)
    doubts = codes % 2**DOUBT_BITS
    for doubt in np.unique(doubts[doubts > 0]):
        own = codes[doubts == doubt]
        message = doubt_message(int(np.bitwise_or.reduce(own)), _names_in(sol))
        lines.append(f"In {len(own):,}: {message}")
    return lines


def _aligned(rows: dict[str, str]) -> list[str]:
    width = max(map(len, rows))
    lines = [f"{name + ':':<{width + 1}} {text}" for name, text in rows.items()]
    return lines[:_MOST_PARAMETERS] + ["..."] * (len(lines) > _MOST_PARAMETERS)


def _median(values: Any) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if known.size else np.nan


def _range(values: np.ndarray, style: str) -> str:
    low, middle, high = np.quantile(values, [0, 0.5, 1], method="lower")
    return f"min {low:{style}}, median {middle:{style}}, max {high:{style}}"
