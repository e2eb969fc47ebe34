"""Conditions on input. Known values raise at once; traced ones fail their own run later."""

import dataclasses
import inspect
import itertools
import traceback
import warnings
from collections.abc import Iterable, Iterator
from types import ModuleType
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from ._types import Flag

# A condition that must hold everywhere, and the error message if it does not.
Requirement: TypeAlias = tuple[Any, str]


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> ModuleType:
    """NumPy for known values, so that they can be checked even inside `jit`."""
    return jnp if is_traced(*trees) else np


def enforce(requirements: Iterable[Requirement]) -> Flag | np.bool_:
    """Raise for a requirement known to fail. Return whether the traced ones hold."""
    valid = np.True_
    for condition, message in requirements:
        if isinstance(condition, Tracer):
            valid = valid & jnp.all(condition)
        elif not np.asarray(condition).all():
            raise ValueError(message)
    return valid


def warn(message: str) -> None:
    """Warn at the user's own line."""
    modules = (
        frame.f_globals.get("__name__", "")
        for frame, _ in traceback.walk_stack(inspect.currentframe())
    )
    depth = len([*itertools.takewhile(lambda name: name.startswith("grnm_jax."), modules)])
    warnings.warn(message, stacklevel=depth + 1)


class Settings(eqx.Module):
    """Base of methods and stopping rules: checked when built, and again for each run."""

    def __check_init__(self) -> None:
        self._check_types()
        name = type(self).__name__
        enforce((holds, f"{name}: {message}") for holds, message in self._requirements())

    def _requirements(self) -> Iterator[Requirement]:
        return iter(())

    def _check_types(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            optional = value is None and field.default is None
            if optional or field.metadata.get("static") or isinstance(value, Settings):
                continue
            array = namespace(value).asarray(value)
            if array.ndim or array.dtype.kind not in "fiu":
                raise TypeError(
                    f"{type(self).__name__}: `{field.name}` must be one real number, got"
                    f" {value!r}. To try many values, build the object inside `jax.vmap`."
                )
