"""The parameters' names, and the options that are given by them.

A name is a dict's key, an attribute, a label, an index, or a path of those such as "peak.width".
"""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Int, PyTree

from .arrays import is_array_like, is_list_of_numbers
from .labels import entries_of, has_labels, labels_by_path

_MOST_LISTED = 40


class ByName(eqx.Module):
    """Something for each of some parameters."""

    values: dict[str, Any]
    labels: tuple[tuple[str, tuple[Any, ...]], ...] = eqx.field(static=True)
    """Those of the start's arrays, by path."""

    @staticmethod
    def of(start: PyTree, values: Mapping[Any, Any]) -> "ByName":
        labels = tuple((path, tuple(own)) for path, own in labels_by_path(start).items())
        return ByName({_as_text(name): value for name, value in values.items()}, labels)

    def find(self, positions: PyTree, option: str) -> dict[str, Int[np.ndarray, "..."]]:
        """Where each name lies, given a start whose parameters are their own flat positions."""
        labels, found = {path: list(own) for path, own in self.labels}, {}
        for name in self.values:
            parts = [*_matches(name, positions, labels)]
            if not parts:
                real = parameter_names(positions, 0, labels)
                raise ValueError(
                    f"`{option}` must have the labels of `x0`, but there is no parameter {name!r}."
                    f" The names are {listed(real)}."
                )
            whole = parts[0] if len(parts) == 1 else np.concatenate([a.ravel() for a in parts])
            found[name] = np.asarray(whole).astype(int)
        return found


def listed(names: list[str]) -> str:
    return ", ".join(names[:_MOST_LISTED] + ["..."] * (len(names) > _MOST_LISTED))


def parameter_names(x: PyTree, batch_axes: int, labels: dict[str, list[Any]]) -> list[str]:
    """In the order of the covariance. `labels` are those of the start's arrays, by path."""
    names = []
    for path, leaf in jax.tree.leaves_with_path(eqx.filter(x, eqx.is_inexact_array)):
        name = _shown(path)
        shape, own = leaf.shape[batch_axes:], labels.get(jax.tree_util.keystr(path), [])
        if shape == (len(own),) == (len(set(map(str, own))),):
            names += [f"{name}.{label}" if path else str(label) for label in own]
        else:
            names += [f"{name}{list(index) if index else ''}" for index in np.ndindex(shape)]
    return names


def read_names(start: PyTree, names: Any, option: str) -> ByName | None:
    """A list of names, or one."""
    if names is None or isinstance(names, ByName):
        return names
    given = np.atleast_1d(names).tolist() if is_array_like(names) else names
    given = [given] if isinstance(given, str | int) else given
    is_listed = isinstance(given, list | tuple | set | frozenset | range | type({}.keys()))
    if not is_listed or any(isinstance(name, bool | np.bool_ | float) for name in given):
        raise TypeError(
            f'`{option}` must list names or indices, such as `["width"]` or `[0, 2]`, got'
            f" {names!r}." + " Their values are those of the start." * (option == "fixed")
        )
    return ByName.of(start, dict.fromkeys(given, True)) if given else None


def read_formulas(start: PyTree, formulas: Any) -> ByName | None:
    if formulas is None or isinstance(formulas, ByName):
        return formulas
    if not isinstance(formulas, Mapping) or not all(map(callable, formulas.values())):
        raise TypeError(
            '`tied` must give a function for each name, as in `{"b": lambda p: p["a"] / 2}`, got'
            f" {formulas!r}. To hold a parameter at a number, use `fixed`."
        )
    return ByName.of(start, formulas) if formulas else None


def read_some(start: PyTree, setting: PyTree) -> ByName:
    """A setting that names only some parameters, perhaps in nested containers."""
    leaves = jax.tree.leaves_with_path(start)
    labelled = {_as_text(_dotted(path)) for path, leaf in leaves if has_labels(leaf)}

    def by_path(node: Any, path: tuple[Any, ...]) -> Iterator[tuple[Any, Any]]:
        parts = entries_of(node)
        if is_array_like(node) and path and _as_text(path) not in labelled:
            parts = None  # Its labels are those of the runs.
        elif parts is None and isinstance(node, list | tuple) and not is_list_of_numbers([*node]):
            parts = dict(enumerate(node))
        if parts is None and node is not None:
            yield path, node
        for key, part in (parts or {}).items():
            yield from by_path(part, (*path, key))

    return ByName.of(start, dict(by_path(setting, ())))


def _matches(name: str, positions: PyTree, labels: dict[str, list[Any]]) -> Iterator[np.ndarray]:
    for path, leaf in jax.tree.leaves_with_path(positions):
        own = [_as_text(label) for label in labels.get(jax.tree_util.keystr(path), [])]
        for stem in {_as_text(_dotted(path)), _as_text(_shown(path))}:
            rest = name.removeprefix(f"{stem}.") if stem else name
            if f"{stem}.".startswith(f"{name}.") and stem:
                yield leaf
            elif rest == name and stem:
                continue
            elif rest in own:
                yield leaf[..., own.index(rest)]
            elif (index := _as_index(rest, leaf.shape)) is not None:
                yield leaf[index]
            else:
                continue
            break


def _as_index(text: str, shape: tuple[int, ...]) -> tuple[int, ...] | None:
    if not re.fullmatch(r"-?\d+(\.-?\d+)*", text):
        return None
    index = tuple(map(int, text.split(".")))
    fits = all(-size <= k < size for k, size in zip(index, shape, strict=False))
    return index if fits and len(index) <= len(shape) else None


def _as_text(name: Any) -> str:
    """One spelling for `("a", 0, 1)`, "a[0, 1]" and "a.0.1"."""
    if isinstance(name, tuple):
        return ".".join(map(_as_text, name))
    dotted = re.sub(r"\[(.*?)]", lambda inner: "." + re.sub(r",\s*", ".", inner[1]), str(name))
    return dotted.replace("'", "").removeprefix(".")


def _dotted(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _shown(path: Any) -> str:
    is_unnamed = not path or isinstance(path[0], jax.tree_util.SequenceKey)
    return "x" + jax.tree_util.keystr(path) if is_unnamed else _dotted(path)
