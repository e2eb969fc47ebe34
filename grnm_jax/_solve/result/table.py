"""A `Solution` by the parameters' names, for pandas and xarray."""

import importlib
from typing import Any

import numpy as np

from ..._codes import Status
from ..._inputs.axes import BatchLabels
from .labels import all_names, batch_labels_of, columns

_STATUSES = [code.name for code in Status]


def as_table(sol: Any, statistics: bool | None, **more: np.ndarray) -> Any:
    """A pandas `DataFrame`, which ends with the columns `more`."""
    pandas, labels = _library("pandas"), batch_labels_of(sol)
    statistics = sol.interval is not None if statistics is None else bool(statistics)
    table = {name: np.ravel(column) for name, column in _columns(sol, statistics, more).items()}
    status = pandas.Categorical.from_codes(table["status"], _STATUSES)
    axes = [*((labels and labels.indexes) or map(range, np.shape(sol.status) or (1,)))]
    index = pandas.MultiIndex.from_product(axes) if len(axes) > 1 else axes[0]
    return pandas.DataFrame(table | {"status": status.remove_unused_categories()}, index)


def as_dataset(sol: Any) -> Any:
    xarray = _library("xarray")
    indexes, dims, coords = batch_labels_of(sol) or BatchLabels(())
    if coords is None:
        like = xarray.DataArray(np.asarray(sol.status), list(indexes) or None)
        dims, coords = like.dims, like.coords.to_dataset()
    arrays = _columns(sol, True, {}, taken={*dims, *coords.coords})
    arrays["status"] = np.array(_STATUSES)[arrays["status"]]
    return coords.assign({name: (dims, array) for name, array in arrays.items()})


def _columns(
    sol: Any, statistics: bool, more: dict[str, np.ndarray], taken: Any = ()
) -> dict[str, np.ndarray]:
    """Each has the batch's shape."""
    shown = [
        "fun",
        "success",
        "status",
        "nfev",
        "hits",
        *["dof", "redchi", "aic", "bic"] * statistics,
    ]
    outcome = {name: getattr(sol, name) for name in shown} | more
    outcome = {name: np.asarray(column) for name, column in outcome.items() if column is not None}
    trees = {"": sol.x, "_stderr": sol.stderr}
    trees |= {"_low": sol.interval.low, "_high": sol.interval.high} if sol.interval else {}
    parts = {suffix: columns(tree, sol) for suffix, tree in trees.items() if tree is not None}
    found = {}
    for k, name in enumerate(all_names(sol)):
        while {name + suffix for suffix in trees} & {*outcome, *found, *taken}:
            name = f"x.{name}"
        found |= {name + suffix: own[k] for suffix, own in parts.items()}
    return found | outcome


def _library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"`to_{name}` needs {name}: `pip install {name}`.") from error
