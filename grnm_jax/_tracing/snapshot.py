"""What a function can read, as a value that changes when any of that does.

It covers closures, globals, attributes, methods and the contents of NumPy arrays, but not the
globals of installed packages. If the snapshot is unchanged, so is the function's trace.
"""

import enum
import functools
import hashlib
import itertools
import logging
import os
import site
import sys
import sysconfig
import types
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.core import Tracer

PLAIN = (types.NoneType, bool, int, float, complex, str, bytes, range, np.dtype, enum.Enum)

# Beyond these, tracing again costs less.
_MOST_OBJECTS = 3000
_MOST_BYTES = 2**22

_INSTALLED = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    *site.getsitepackages(),
    site.getusersitepackages(),
    f"{Path(__file__).parents[1]}{os.sep}",
)
_JITTED = type(jax.jit(abs))


class Same:
    """Equal only to a wrapper of the very same object."""

    def __init__(self, value: Any):
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


class _Unknown(Exception):
    """Something cannot be looked into, or is too large."""


def snapshot(value: Any) -> tuple[Hashable, ...] | None:
    """None if it cannot tell. A snapshot keeps no function alive."""
    tokens: list[Hashable] = []
    seen: dict[Hashable, tuple[int, Any]] = {}
    waiting = [value]
    try:
        while waiting:
            if len(tokens) + len(waiting) > _MOST_OBJECTS:
                return None
            item = waiting.pop()
            if isinstance(item, PLAIN):
                tokens.append((type(item), item.hex() if isinstance(item, float) else item))
            elif id(item) in seen:
                tokens.append(seen[id(item)][0])
            else:
                seen[id(item)] = len(tokens), item
                token, parts = _look_into(item)
                tokens.append((token, len(parts)))
                waiting += parts
    except Exception:  # Such as from a user's own `__getattr__`.
        return None
    return tuple(tokens)


def _is_installed(module: str | None) -> bool:
    loaded = sys.modules.get(module or "")
    file = getattr(loaded, "__file__", None)
    return module in sys.builtin_module_names or (file or "").startswith(_INSTALLED)


def _look_into(item: Any) -> tuple[Hashable, list[Any]]:
    """What stands for `item` itself, and the things that it holds."""
    kind = type(item)
    if kind in (tuple, list, set, frozenset):
        return kind, list(item)
    if kind is dict:
        return kind, [*item, *item.values()]
    if isinstance(item, Tracer):
        raise _Unknown
    if isinstance(item, jax.Array):
        return Same(item), []
    if kind is np.ndarray and item.dtype != object:
        if item.nbytes > _MOST_BYTES:
            raise _Unknown
        return (item.dtype, item.shape, hashlib.sha256(item.tobytes()).digest()), []
    if isinstance(item, types.FunctionType):
        return Same(item.__code__), _read_by(item)
    if isinstance(item, types.ModuleType):
        return item.__name__, [] if _is_installed(item.__name__) else _attributes(item)
    if isinstance(item, type):
        held = [] if _is_installed(item.__module__) else [*_attributes(item), *item.__bases__]
        return Same(item), held
    if isinstance(item, jax.tree_util.PyTreeDef):
        return kind, [item.node_data(), *item.children()]
    if isinstance(item, types.MethodType):
        return kind, [item.__func__, item.__self__]
    if isinstance(item, staticmethod | classmethod):
        return kind, [item.__func__]
    if isinstance(item, property | functools.cached_property):
        return kind, [item.fget if isinstance(item, property) else item.func]
    if kind is _JITTED:  # JAX itself keeps the first trace of these.
        return kind, [getattr(item, "__wrapped__", None)]
    if isinstance(item, np.ufunc | jax.numpy.ufunc | types.MemberDescriptorType | logging.Logger):
        return Same(item), []
    return _reduced(item)


def _reduced(item: Any) -> tuple[Hashable, list[Any]]:
    """By the protocol that `copy` uses, which refuses an object with hidden state."""
    parts = item.__reduce_ex__(4)
    if isinstance(parts, str):
        return Same(item), []
    held = [list(part) if isinstance(part, Iterator) else part for part in parts]
    return type(item), [type(item), getattr(item, "__dict__", None), *held]


def _read_by(function: types.FunctionType) -> list[Any]:
    parts = [cell.cell_contents for cell in function.__closure__ or ()]
    scope = function.__globals__
    if not _is_installed(scope.get("__name__")):
        names = _names(function.__code__)
        parts += [scope[name] for name in names if name in scope]
        parts += _imported(names, scope.get("__package__") or "")
    return [*parts, function.__defaults__, function.__kwdefaults__, function.__dict__]


def _imported(names: list[str], package: str) -> list[types.ModuleType]:
    """The modules that an `import` inside a function with these names could mean."""
    parents = ["", *itertools.accumulate(f"{part}." for part in package.split(".") if part)]
    paths = [f"{parent}{name}".rstrip(".") for parent in parents for name in names]
    return [sys.modules[path] for path in paths if path in sys.modules]


def _names(code: types.CodeType) -> list[str]:
    inner = [const for const in code.co_consts if isinstance(const, types.CodeType)]
    return [*code.co_names, *(name for const in inner for name in _names(const))]


def _attributes(holder: type | types.ModuleType) -> list[Any]:
    """Functions and variables, without what Python and its libraries put there."""
    return [
        value
        for name, value in vars(holder).items()
        if name != "__repr__" and (callable(value) or not name.startswith(("__", "_abc_")))
    ]
