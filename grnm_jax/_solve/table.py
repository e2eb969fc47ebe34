"""A `Solution` by the parameters' names, and as a table."""

import weakref
from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._codes import Status

T = TypeVar("T")

# By a result's identity. In its PyTree structure, labels would keep it from being stacked with
# another result, or carried through the same loop.
_names: dict[int, tuple[str, ...]] = {}


def keep_names(result: T, names: Sequence[str]) -> T:
    if names:
        _names[id(result)] = tuple(names)
        weakref.finalize(result, _names.pop, id(result), None)
    return result


def names_of(result: Any) -> tuple[str, ...]:
    return _names.get(id(result), ())


def parameter_names(x: PyTree, batch_axes: int, labels: dict[str, list[Any]]) -> list[str]:
    """In the order of the covariance. `labels` are those of the start's arrays, by path."""
    names = []
    for path, leaf in jax.tree.leaves_with_path(eqx.filter(x, eqx.is_inexact_array)):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if not path or isinstance(path[0], jax.tree_util.SequenceKey):
            name = "x" + jax.tree_util.keystr(path)
        shape, own = leaf.shape[batch_axes:], labels.get(jax.tree_util.keystr(path), [])
        if shape == (len(own),) == (len(set(map(str, own))),):
            names += [f"{name}.{label}" if path else str(label) for label in own]
        else:
            names += [f"{name}{list(index) if index else ''}" for index in np.ndindex(shape)]
    return names


def parameters(sol: Any) -> list[tuple[str, np.ndarray, Any]]:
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
    for name, value, error in parameters(sol):
        while {name, f"{name}_stderr"} & (outcome.keys() | columns.keys()):
            name = f"x.{name}"
        columns[name] = value.ravel()
        columns |= {} if error is None else {f"{name}_stderr": error.ravel()}
    shape = np.shape(sol.status)
    index = pandas.MultiIndex.from_product([*map(range, shape)]) if len(shape) > 1 else None
    return pandas.DataFrame(columns | outcome, index)
