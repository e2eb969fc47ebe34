"""The user's objective and constraints, traced as functions of a flat vector."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._checks import namespace
from .._traced import Traced, as_key, trace
from .._types import Scalar, Seed, Vector
from .layout import Layout

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def read_args(args: Any) -> tuple[Any, ...]:
    """A tuple of arguments whose floats are arrays, so that new values do not recompile."""
    args = args if isinstance(args, tuple) else (args,)

    def convert(leaf: Any) -> Any:
        if type(leaf) is float:
            return jnp.asarray(leaf)
        is_table = hasattr(leaf, "__array__") and not eqx.is_array(leaf)  # Such as pandas's.
        return np.asarray(leaf) if is_table else leaf

    return jax.tree.map(convert, args)


def read_function(function: Any, name: str) -> Callable[..., Any]:
    """A function that can key JAX's cache. One that cannot be hashed is traced on every call."""
    if not callable(function):
        raise TypeError(f"`{name}` must be a function, got {function!r}.")
    leaves = [leaf for leaf in jax.tree.leaves(function) if not eqx.is_array(leaf)]
    try:
        hash(function if name == "callback" else tuple(leaves))
    except TypeError:
        return functools.partial(function)
    return function


def is_key(array: Any) -> bool:
    return eqx.is_array(array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def read_key(key: Any) -> jax.Array:
    """One typed key, from that or from the older form that `jax.random.PRNGKey` gives."""
    if eqx.is_array(key) and key.dtype == np.uint32 and key.shape == (2,):
        return as_key(jnp.asarray(key))
    if not is_key(key) or key.shape:
        given = f"{key.dtype}{list(key.shape)}" if eqx.is_array(key) else repr(key)
        raise TypeError(
            f"`key` must be one random key, such as `jax.random.key(0)`, got {given}. For a key per"
            ' run, use `jax.vmap`, or `option_axes={"key": 0}` in `sweep`.'
        )
    return key


def _check_takes_key(fun: Callable[..., Any]) -> None:
    try:
        inspect.signature(fun).bind_partial(key=None)
    except TypeError:
        raise TypeError("With `key`, `fun` must take it too: `fun(x, *args, key)`.") from None
    except ValueError:  # Some built-ins have no signature.
        return


def trace_objective(
    fun: Callable[..., Any],
    args: tuple[Any, ...],
    layout: Layout,
    seed: Seed | None,
    like: Vector,
    has_aux: bool,
) -> Traced:
    """Trace `fun` to a function that returns `(value, aux)`."""
    if seed is not None:
        _check_takes_key(fun)

    def objective(seed: Seed | None, x: Vector) -> tuple[Scalar, PyTree]:
        result = fun(layout.unflatten(x), *args, **({} if seed is None else {"key": as_key(seed)}))
        if has_aux and not (isinstance(result, tuple | list) and len(result) == 2):
            raise TypeError("With `has_aux=True`, `fun` must return a pair `(value, aux)`.")
        value, aux = result if has_aux else (result, None)
        return jnp.asarray(read_value(value, x.dtype, "`fun` must return")), aux

    return _trace("fun", objective, seed, like)


def trace_constraints(
    constraints: Callable[..., Any], args: tuple[Any, ...], layout: Layout, like: Vector
) -> Traced:
    return _trace(
        "constraints", lambda _, x: jnp.asarray(constraints(layout.unflatten(x), *args)), None, like
    )


def read_value(value: Any, dtype: np.dtype, subject: str) -> Scalar:
    if not eqx.is_array_like(value):
        hint = " To return extra data, pass `has_aux=True`." if isinstance(value, tuple) else ""
        raise TypeError(f"{subject} one real number, got a {type(value).__name__}.{hint}")
    if np.iscomplexobj(value):
        raise TypeError(f"{subject} a real number, got a complex one. Take `abs` or `.real`.")
    if np.size(value) != 1:
        raise ValueError(
            f"{subject} a scalar, got shape {np.shape(value)}. Reduce it, as with"
            " `jnp.sum(residuals**2)`."
        )
    return namespace(value).asarray(value).astype(dtype).reshape(())


def _trace(name: str, function: Callable[..., Any], seed: Seed | None, like: Vector) -> Traced:
    try:
        return trace(function, seed, like)
    except _UNTRACEABLE as error:
        raise TypeError(
            f"JAX cannot trace `{name}` ({type(error).__name__}). Write it with `jax.numpy` and"
            " `jnp.where`. A plain Python objective works through ask/tell (`init`, `ask`, `tell`,"
            " `solution`) or `compat.scipy_method`."
        ) from error
