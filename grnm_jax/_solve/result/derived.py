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


def derived(
    function: Callable[[PyTree], PyTree], x: PyTree, errors: Array, correlation: Array
) -> tuple[PyTree, PyTree]:
    """`errors` are flat. All the arrays begin with the batch's axes."""
    if not callable(function):
        raise TypeError(f"`derived` takes a function of the parameters, got {function!r}.")
    shape, (arrays, rest) = errors.shape[:-1], eqx.partition(x, eqx.is_array)
    runs = jax.tree.map(
        lambda a: a.reshape(math.prod(shape), *a.shape[len(shape) :]), (arrays, errors, correlation)
    )

    def of_run(linearised: Callable[..., Any], arrays: PyTree, errors: Vector, ties: Basis) -> Any:
        value, slopes = linearised(function, eqx.combine(arrays, rest), errors)
        return value, jax.tree.map(lambda rows: _propagated(rows, errors, ties), slopes)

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
    return jax.tree.map(lambda leaf: xp.asarray(leaf) * 1.0, read_tree(result, "fn(x)"))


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


def _propagated(slopes: Float[Any, "... n"], errors: Vector, correlation: Basis) -> Any:
    """An unknown error matters only where it has an effect. Each part of a complex has its own."""
    xp = namespace(slopes, errors)
    if xp.iscomplexobj(slopes):
        real, imaginary = (_propagated(a, errors, correlation) for a in (slopes.real, slopes.imag))
        return lax.complex(real, imaginary) if xp is jnp else real + 1j * imaginary
    errors = xp.broadcast_to(errors.astype(slopes.dtype), slopes.shape)
    moves = xp.where((slopes == 0) | (errors == 0), 0, slopes * errors)
    largest = abs(moves).max(axis=-1, keepdims=True)  # Or the squares could leave the range.
    moves /= xp.where(largest > 0, largest, 1)
    pairs = moves[..., :, None] * moves[..., None, :]
    terms = pairs * xp.broadcast_to(correlation.astype(slopes.dtype), pairs.shape)
    variance = xp.where(pairs == 0, 0, terms).sum(axis=(-2, -1))
    return largest[..., 0] * xp.sqrt(xp.maximum(variance, 0))
