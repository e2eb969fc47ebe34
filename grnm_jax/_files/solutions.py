"""A `Solution` from a chunk's named arrays, without the call that made them."""

import ast
import contextlib
import dataclasses
import re
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._schedules.history import History
from .._solve.result.interval import Interval
from .._solve.result.labels import names_of
from .._solve.result.statistics import Sample
from .._solve.solution import Solution, Stats, named
from .earlier_chunks import without_unknown
from .names import solution_path
from .trees import CannotHold, build_tree, describe_tree

_USERS_TREES = ("x", "aux", "residuals")
# An attribute, or a key in brackets, which may have brackets within quotes.
_STEP = re.compile(r"""\.(\w+)|\[((?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|[^]])*)]""")


def describe_form(run: Solution, shape: tuple[int, ...]) -> dict[str, Any]:
    """As JSON, for a batch of this shape whose runs are like `run`."""

    def as_shape(leaf: Any) -> Any:
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf

    form = {"shape": list(shape), "labels": list(names_of(run))}
    for name in _USERS_TREES:
        with contextlib.suppress(CannotHold):
            form[name] = describe_tree(jax.tree.map(as_shape, getattr(run, name)))
    return form


def build_solution(arrays: dict[str, np.ndarray], form: dict[str, Any]) -> Solution:
    """A container that `form` lacks becomes a dict or a list. A field without arrays is None."""
    arrays = {solution_path(name): array for name, array in arrays.items()}
    paths = [(_steps(path), array) for path, array in arrays.items()]

    def under(prefix: str) -> Any:
        start = _steps(prefix)
        return _nested([(own[len(start) :], a) for own, a in paths if own[: len(start)] == start])

    def users_tree(prefix: str, name: str, keeps_others: bool = False) -> Any:
        def fill(path: Any, leaf: Any) -> Any:
            other = leaf if keeps_others and not eqx.is_array(leaf) else None
            return arrays.get(prefix + jax.tree_util.keystr(path), other)

        if name not in form or not (keeps_others or under(prefix) is not None):
            return under(prefix)
        return jax.tree.map_with_path(fill, build_tree(form[name]))

    def fields(kind: type, prefix: str, absent: Any = None) -> dict[str, Any]:
        return {f.name: arrays.get(f"{prefix}.{f.name}", absent) for f in dataclasses.fields(kind)}

    status = arrays[".status"]
    zeros = np.zeros(status.shape, arrays[".fun"].dtype)  # For what an earlier release lacked.
    found = fields(Solution, "") | {
        name: users_tree(f".{name}", name, True) for name in _USERS_TREES
    }
    found |= {name: arrays.get(f".{name}", zeros) for name in ("_noise", "violation")}
    found |= dict(stopped_by=under(".stopped_by") or {}, stderr=users_tree(".stderr", "x"))
    found |= dict(stats=Stats(**fields(Stats, ".stats", np.zeros_like(status))))
    if ".history.fun" in arrays:
        history = fields(History, ".history") | {"x": users_tree(".history.x", "x")}
        found["history"] = History(**history)
    if any(path.startswith(".interval.") for path in arrays):
        ends = {name: users_tree(f".interval.{name}", "x") for name in ("low", "high", "better_x")}
        found["interval"] = Interval(**fields(Interval, ".interval") | ends)
    if "._sample.free" in arrays:
        found["_sample"] = Sample(**fields(Sample, "._sample"))
    found["_labels"] = ()
    return named(without_unknown(Solution(**found)), form.get("labels", ()))


def _steps(path: str) -> list[Any]:
    def key(text: str) -> Any:
        with contextlib.suppress(ValueError, SyntaxError):
            return ast.literal_eval(text)
        return text

    return [attribute or key(text) for attribute, text in _STEP.findall(path)]


def _nested(leaves: list[tuple[list[Any], np.ndarray]]) -> Any:
    if not leaves or not leaves[0][0]:
        return leaves[0][1] if leaves else None
    groups: dict[Any, list[Any]] = {}
    for (first, *rest), array in leaves:
        groups.setdefault(first, []).append((rest, array))
    parts = {key: _nested(group) for key, group in groups.items()}
    return list(parts.values()) if list(parts) == list(range(len(parts))) else parts
