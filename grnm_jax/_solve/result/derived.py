"""A function of the parameters, with its error by the delta method."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..._checks import is_traced, namespace
from ..._inputs.arrays import read_tree
from ..._inputs.layout import read_start
from ..._types import Basis, Vector

_STEP = 0.01  # In standard errors, for a function that JAX cannot differentiate.
_CLEAR = 20.0  # An error that is not so many times its own rounding is not given.


def derived(
    function: Callable[[PyTree], PyTree], x: PyTree, errors: Array, correlation: Array, spreads: Any
) -> tuple[PyTree, PyTree]:
    """`errors` are flat. All the arrays begin with the batch's axes."""
    if not callable(function):
        raise TypeError(f"`derived` takes a function of the parameters, got {function!r}.")
    shape, (arrays, rest) = errors.shape[:-1], eqx.partition(x, eqx.is_array)
    runs = jax.tree.map(
        lambda a: a.reshape(math.prod(shape), *a.shape[len(shape) :]),
        (arrays, errors, correlation, spreads),
    )

    def of_run(linearised: Callable[..., Any], arrays: PyTree, errors: Vector, *known: Any) -> Any:
        value, slopes = linearised(function, eqx.combine(arrays, rest), errors)
        factor = _factor(errors, *known)
        return value, jax.tree.map(lambda rows: _propagated(rows, errors, *factor), slopes)

    def in_batch(jacobian: Any) -> Any:
        linearised = functools.partial(_differentiated, jacobian)
        return jax.jit(jax.vmap(functools.partial(of_run, linearised)))(*runs)

    def in_turn() -> Any:
        known = jax.device_get(runs)
        rows = [jax.tree.map(lambda a, k=k: a[k], known) for k in range(math.prod(shape))]
        return jax.tree.map(lambda *a: np.stack(a), *(of_run(_differenced, *row) for row in rows))

    attempts = [functools.partial(in_batch, jacobian) for jacobian in (jax.jacfwd, jax.jacrev)]
    results = _first_that_works(attempts if is_traced(runs) else [*attempts, in_turn])
    return jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), results)


def _first_that_works(attempts: list[Callable[[], Any]]) -> Any:
    """A function may have only a reverse rule, or be written in NumPy."""
    for attempt in attempts[:-1]:
        try:
            return attempt()
        except (TypeError, ValueError, NotImplementedError):
            continue
    return attempts[-1]()


def _numbers(result: PyTree, xp: Any) -> PyTree:
    result = read_tree(result, "fn(x)")
    if not all(map(eqx.is_array_like, jax.tree.leaves(result))):
        raise TypeError(f"The function of `derived` must return only numbers, got {result!r}.")
    return jax.tree.map(lambda leaf: xp.asarray(leaf) * 1.0, result)


def _differentiated(jacobian: Any, function: Any, x: PyTree, errors: Vector) -> Any:
    layout, flat = read_start(x)

    def twice(flat: Vector) -> tuple[PyTree, PyTree]:
        return (_numbers(function(layout.unflatten(flat)), jnp),) * 2

    slopes, value = jacobian(twice, has_aux=True)(flat)
    return value, slopes


def _differenced(function: Any, x: PyTree, errors: Vector) -> Any:
    """In float64, whatever the fit's precision."""
    layout, flat = read_start(x)
    wide = eqx.combine(layout.rest, layout.parameters(flat))
    leaves, structure = jax.tree.flatten(layout.parameters(flat))
    ends = np.cumsum([leaf.size for leaf in leaves])[:-1]

    def at(point: np.ndarray) -> PyTree:
        parts = zip(np.split(point, ends), leaves, strict=True)
        own = structure.unflatten(part.reshape(leaf.shape)[()] for part, leaf in parts)
        return _numbers(function(eqx.combine(own, wide)), np)

    centre, least = flat.astype(float), np.finfo(flat.dtype).eps ** 0.5 * np.abs(flat)
    steps = np.fmax(_STEP * errors, least).astype(float)
    steps = np.where(steps > 0, steps, np.finfo(flat.dtype).eps)
    pairs = [(at(centre + side), at(centre - side)) for side in np.diag(steps)]
    changes = [jax.tree.map(np.subtract, *pair) for pair in pairs]
    return at(centre), jax.tree.map(lambda *a: np.stack(a, -1) / (2 * steps), *changes)


def _factor(errors: Vector, correlation: Basis, spreads: Any) -> tuple[Basis, Any]:
    """Of the correlation, and its rounding. A global fit or an early file has kept no spreads."""
    xp, eps = namespace(errors, correlation, spreads), float(jnp.finfo(errors.dtype).eps)
    is_known, n = errors > 0, len(errors)
    values, axes = xp.linalg.eigh(xp.where(is_known[:, None] & is_known[None], correlation, 0))
    rebuilt = axes * xp.sqrt(xp.maximum(values, 0))[None]
    if spreads is None:
        return rebuilt, eps**0.5 / 4
    kept = xp.where(is_known[:, None], spreads, 0) / xp.where(is_known, errors, 1)[:, None]
    kept, is_kept = xp.pad(kept, ((0, 0), (0, n - kept.shape[1]))), (kept != 0).any()
    # What ties or equalities hold constant has an error of about zero, which is no loss of digits.
    return xp.where(is_kept, kept, rebuilt), xp.where(is_kept, 0, eps**0.5 / 4)


def _propagated(slopes: Float[Any, "... n"], errors: Vector, factor: Basis, rounding: Any) -> Any:
    """An unknown error matters only where it has an effect. Each part of a complex has its own."""
    xp, given = namespace(slopes, errors), (errors, factor, rounding)
    if xp.iscomplexobj(slopes):
        real, imaginary = (_propagated(part, *given) for part in (slopes.real, slopes.imag))
        return lax.complex(real, imaginary) if xp is jnp else real + 1j * imaginary
    errors, factor, rounding = (xp.asarray(array).astype(slopes.dtype) for array in given)
    errors = xp.broadcast_to(errors, slopes.shape)
    moves = xp.where((slopes == 0) | (errors == 0), 0, slopes * errors)
    largest = abs(moves).max(axis=-1, keepdims=True)  # Or the squares could leave the range.
    moves /= xp.where(largest > 0, largest, 1)
    parts = (moves[..., None] * xp.broadcast_to(factor, (*moves.shape, len(factor)))).sum(axis=-2)
    error = xp.sqrt((parts**2).sum(axis=-1))
    is_hidden = error < _CLEAR * rounding * abs(moves).sum(axis=-1)
    return xp.where(is_hidden, np.nan, largest[..., 0] * error)
