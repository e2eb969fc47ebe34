"""Whether two traces compute the same thing, so that one compiled program can serve both."""

import dataclasses
import functools
import os
import types
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal

from .snapshot import PLAIN, Same

_WITH_DERIVATIVE_RULES = {"custom_jvp_call", "custom_vjp_call"}


class _Number(NamedTuple):
    contents: Hashable


def family(computation: Hashable) -> int:
    """Equal for computations that differ only in the numbers written into them."""
    if isinstance(computation, _Number):
        return 0
    return hash(tuple(map(family, computation)) if type(computation) is tuple else computation)


def computation(jaxpr: Jaxpr, with_derivatives: bool) -> Hashable:
    """Equal for two traces only if they are interchangeable. Closed-over arrays are left out.

    Rules for derivatives are new functions in each trace, so they count only if they may be used.
    """
    numbers: dict[Any, int] = {}

    def atoms(given: Any) -> Hashable:
        return tuple(
            (
                a.aval,
                _Number(_contents(a.val))
                if isinstance(a, Literal)
                else numbers.setdefault(a, len(numbers)),
            )
            for a in given
        )

    steps = [atoms(jaxpr.constvars), atoms(jaxpr.invars)]
    for equation in jaxpr.eqns:
        params = equation.params
        if equation.primitive.name in _WITH_DERIVATIVE_RULES and (
            not with_derivatives or _is_jaxs_own(params)
        ):
            params = {"call_jaxpr": params["call_jaxpr"]}
        settings = _setting(params, with_derivatives)
        steps.append(
            (equation.primitive, settings, atoms(equation.invars), atoms(equation.outvars))
        )
    return (*steps, atoms(jaxpr.outvars))


def closed_computation(closed: Any) -> Hashable:
    """As `computation`, with the contents of the closed-over arrays and without derivatives."""
    return _setting(closed, with_derivatives=False)


def _is_jaxs_own(params: dict[str, Any]) -> bool:
    """Whether a function and its rule are both part of JAX, as `relu` is, and so never change."""
    function = getattr(params["call_jaxpr"], "jaxpr", params["call_jaxpr"])
    sources = [
        getattr(part, "debug_info", None) for part in (function, params.get("jvp_jaxpr_fun"))
    ]
    files = [getattr(source, "func_filename", None) or "" for source in sources]
    return all(file.startswith(jax.__path__[0] + os.sep) for file in files)


def _setting(value: Any, with_derivatives: bool) -> Hashable:
    def each(parts: Any) -> Hashable:
        return tuple(_setting(part, with_derivatives) for part in parts)

    if hasattr(value, "eqns"):
        consts = tuple(map(_contents, getattr(value, "consts", ())))
        return computation(getattr(value, "jaxpr", value), with_derivatives), consts
    if isinstance(value, tuple | list):
        return each(value)
    if isinstance(value, dict):
        return each(value.items())
    # JAX's own wrapper round the function of a callback.
    if dataclasses.is_dataclass(value) and hasattr(value, "callback_func"):
        return tuple(_callback(getattr(value, field.name)) for field in dataclasses.fields(value))
    return _callback(value)


def _callback(value: Any, depth: int = 3) -> Hashable:
    """A function defined inside the objective is new in each trace, but reads the same things."""
    if isinstance(value, functools.partial) and depth:
        parts = [value.func, *value.args, *value.keywords, *value.keywords.values()]
        return len(value.args), *(_callback(part, depth - 1) for part in parts)
    if not (isinstance(value, types.FunctionType) and depth):
        return _by_value(value)
    is_jaxs = value.__globals__.get("__name__", "").startswith("jax.")

    def variable(cell: types.CellType) -> Hashable:
        try:
            held = cell.cell_contents
        except ValueError:
            return Same(cell)
        if is_jaxs or isinstance(held, types.FunctionType):
            return () if type(held) is dict and not held else _callback(held, depth - 1)
        return Same(cell if isinstance(held, PLAIN) else held)  # A number may be a counter.

    defaults = [*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
    fixed = map(Same, [value.__code__, value.__globals__, *defaults])
    return (*fixed, *map(variable, value.__closure__ or ()))


def _by_value(value: Any) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return Same(value)
    return type(value), value


def _contents(constant: Any) -> Hashable:
    is_key = jax.numpy.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)
    array = np.asarray(jax.random.key_data(constant) if is_key else constant)
    return array.dtype, array.shape, array.tobytes()
