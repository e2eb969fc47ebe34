"""Matching labelled input by its labels: pandas, Polars, xarray, dicts and named tuples.

The arrays themselves carry no labels, so this comes before they are read.
"""

import collections
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._checks import is_traced, namespace, warn
from .arrays import is_array_like, is_list_of_numbers, read_array
from .axes import Axes, Positions, axes_of, dims_of
from .stored import is_stored


def labels_by_path(start: PyTree) -> dict[str, list[Any]]:
    """The labels of each series in `start`, and of each table's columns."""
    leaves = [(path, axes_of(leaf)) for path, leaf in jax.tree.leaves_with_path(start)]
    return {
        jax.tree_util.keystr(path): list(axes[-1])
        for path, axes in leaves
        if axes and not (_is_default(axes[-1]) or isinstance(axes[-1], Positions))
    }


def has_labels(value: Any) -> bool:
    if isinstance(value, Mapping) or _is_named_tuple(value):
        return True
    axes = axes_of(value)
    return bool(axes) and not _is_default(axes[-1])


def names_only_some(start: PyTree, setting: PyTree) -> bool:
    """Whether `setting` has to be read name by name, as its labels are not those of `start`."""
    if not has_labels(setting):
        are_listed = isinstance(start, list | tuple) and isinstance(setting, list | tuple)
        return are_listed and any(map(names_only_some, start, setting))
    given = {*((axes_of(setting) or [None])[-1] or entries_of(setting) or ())}
    if (axes := axes_of(start)) is not None:
        is_by_position = bool(axes) and _is_default(axes[-1]) and len(given) == len(axes[-1])
        if not axes or is_by_position or any(given == {*axis} for axis in axes):
            return False
        return isinstance(setting, Mapping) or given < {*axes[-1]}
    parts = entries_of(start) or {}
    if given != parts.keys():
        return isinstance(setting, Mapping) or given < parts.keys()
    nested = {} if axes_of(setting) else entries_of(setting) or {}
    return any(names_only_some(parts[key], part) for key, part in nested.items())


def in_order_of(start: PyTree, setting: PyTree, name: str, missing: float = np.nan) -> PyTree:
    """`setting`, arranged like `start` wherever both have labels."""
    wanted = axes_of(start)
    if wanted is not None:
        own = axes_of(setting)
        if own is None and (entries := entries_of(setting)) is not None:
            setting, own = _as_table(entries, name, missing)
        return setting if own is None else _arranged(setting, own, wanted, name, missing)

    parts = entries_of(start)
    if parts is None:
        if isinstance(start, list | tuple) and type(setting) is type(start):
            pairs = zip(start, setting, strict=False)
            arranged = [in_order_of(*pair, name, missing) for pair in pairs]
            return type(start)([*arranged, *setting[len(start) :]])
        return setting
    entries = entries_of(setting)
    if entries is None and _is_named_tuple(start) and type(setting) is tuple:
        entries = dict(zip(parts, setting, strict=True)) if len(setting) == len(parts) else None
    if entries is None:
        return setting
    _require_same(list(entries), list(parts), name)
    return _like(start, {k: in_order_of(parts[k], entries[k], name, missing) for k in parts})


def columns_in_order_of(start: PyTree, table: Any, name: str) -> Any:
    """A table with a row of flat parameters per point, its columns arranged like `start`."""
    own = axes_of(table)
    if own is None or not has_labels(start):
        return table
    return _arranged(table, own, [own[0], _flat_order(start)], name, np.nan)


def require_one_order(given: dict[str, PyTree], with_dims: bool = True) -> None:
    """Refuse the same labels in two orders: their library would match them, and arrays do not."""
    seen: list[tuple[str, Sequence[Any]]] = []
    for argument, tree in given.items():
        for path, leaf in jax.tree.leaves_with_path(tree):
            axes = axes_of(leaf)
            if not axes:
                continue
            name, axes = argument + jax.tree_util.keystr(path), [*axes]
            axes += [dims_of(leaf)] if with_dims else []
            for labels, (other, order) in itertools.product(axes, seen):
                if len(labels) == len(order) and labels != order and _are_same(labels, order):
                    raise ValueError(
                        f"`{name}` has the labels of `{other}` in another order, and arrays match"
                        " by position. Put them in one order, or pass `.to_numpy()` to mean that."
                    )
            seen += [(name, labels) for labels in axes if all(labels != o for _, o in seen)]


def check_plain_rows(start: PyTree, options: dict[str, Any], size: int) -> None:
    """JAX sorts a dict's keys, so a plain row of a number per parameter could mean two things."""
    if not _has_unsorted_keys(start):
        return
    for name in ("lower", "upper", "step"):
        given: Any = options.get(name)
        is_sequence = isinstance(given, list | tuple | range) and is_list_of_numbers(list(given))
        if not (is_sequence or is_array_like(given)) or has_labels(given):
            continue
        row = read_array(given, name)
        if row.shape != (size,) or (not is_traced(row) and np.all(row == row[0])):
            continue
        problem = f"`{name}` has no labels, and the keys of `x0` are not in sorted order."
        if isinstance(given, tuple):
            raise ValueError(f"{problem} Pass a dict like `x0`.")
        warn(f"{problem} It is read in sorted order, as JAX does. Pass a dict like `x0`.")


def with_runs_first(value: Any, axis: Any) -> tuple[Any, Any]:
    """A labelled batch and its axis, turned so that shared settings line up with one run."""
    rank = len(axes_of(value) or ())
    if isinstance(axis, int) and -rank < axis < rank and axis != 0:
        if dims_of(value):
            return value.transpose(value.dims[axis], ...), 0
        if hasattr(value, "axes"):
            return value.T, 0
    return value, axis


def _is_named_tuple(node: Any) -> bool:
    return isinstance(node, tuple) and hasattr(node, "_fields")


def entries_of(node: Any) -> dict[Any, Any] | None:
    """By label: what a mapping, a named tuple or a series holds, or a table's columns."""
    if isinstance(node, Mapping):
        return dict(node)
    if _is_named_tuple(node):
        return node._asdict()
    axes = axes_of(node)
    if not axes or _is_default(axes[-1]):
        return None
    return dict(zip(axes[-1], np.moveaxis(np.asarray(node), -1, 0), strict=True))


def _like(start: Any, entries: dict[Any, Any]) -> Any:
    """A container that JAX takes for the same kind as `start`, once both have been read."""
    if _is_named_tuple(start):
        return type(start)(**entries)
    if jax.tree_util.all_leaves([start]):
        return entries
    if isinstance(start, collections.defaultdict):
        return collections.defaultdict(start.default_factory, entries)
    return type(start)(entries)


def _flat_order(start: Any) -> list[Any]:
    """The labels of `start`, in the order of the flat parameters."""
    is_sorted = isinstance(start, Mapping) and not isinstance(start, collections.OrderedDict)
    axes = axes_of(start)
    return sorted(start) if is_sorted else list(axes[-1] if axes else entries_of(start) or ())


def _has_unsorted_keys(tree: PyTree) -> bool:
    if isinstance(tree, Mapping):
        return list(tree) != _flat_order(tree) or any(map(_has_unsorted_keys, tree.values()))
    return isinstance(tree, list | tuple) and any(map(_has_unsorted_keys, tree))


def _as_table(columns: dict[Any, Any], name: str, missing: float) -> tuple[Any, Axes]:
    require_one_order({name: columns})
    parts = [read_array(column, name, missing) for column in columns.values()]
    xp = namespace(parts)
    try:
        table = xp.stack(xp.broadcast_arrays(*parts), axis=-1)
    except ValueError:
        raise ValueError(
            f"The entries of `{name}` must be numbers, or arrays of one shape."
        ) from None
    rows = next(filter(None, map(axes_of, columns.values())), None)
    return table, [*(rows or [list(range(size)) for size in table.shape[:-1]]), list(columns)]


def _arranged(value: Any, own: Axes, wanted: Axes, name: str, missing: float) -> Any:
    places, orders = [], {}
    for axis, labels in enumerate(own):
        usual = len(wanted) - len(own) + axis  # Where broadcasting would put it.
        nearest = sorted(range(len(wanted)), key=lambda place: abs(place - usual))
        matches = [k for k in nearest if set(wanted[k]) == set(labels) and k not in places]
        place = matches[0] if matches and not _is_default(labels) else usual
        places.append(place)
        if place < 0 or labels == wanted[place]:
            continue
        if place not in matches and (_is_default(labels) or _is_default(wanted[place])):
            continue
        _require_same(labels, wanted[place], name)
        positions = {label: k for k, label in enumerate(labels)}
        orders[axis] = [positions[label] for label in wanted[place]]
    if is_stored(value) and not orders and places == [*range(len(wanted) - len(own), len(wanted))]:
        return value
    array = read_array(value, name, missing)
    for axis, order in orders.items():
        array = np.take(array, order, axis)
    if min(places, default=-1) < 0 or len(set(places)) < len(places):
        return array
    lacking = [k - min(places) for k in range(min(places), len(wanted)) if k not in places]
    return np.expand_dims(
        array.transpose(*np.argsort(places), *range(len(own), array.ndim)), lacking
    )


def _is_default(labels: Sequence[Any]) -> bool:
    return all(label == k for k, label in enumerate(labels))


def _are_same(labels: Sequence[Any], others: Sequence[Any]) -> bool:
    return set(labels) == set(others) and len(set(labels)) == len(labels) == len(others)


def _require_same(labels: Sequence[Any], wanted: Sequence[Any], name: str) -> None:
    if not _are_same(labels, wanted):
        raise ValueError(
            f"`{name}` must have the labels of `x0`, each once: {wanted[:8]}, got {labels[:8]}. To"
            " match by position, pass a plain array."
        )
