"""Driving a run by hand, for objectives that live outside JAX."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._checks import namespace
from .._inputs.functions import read_args, read_value
from .._inputs.options import DEFAULT_METHOD, read_options
from .._methods.base import Method
from .._schedules import machine
from .._solve.solution import Solution, summarise
from .._solve.state import State, begin, check_feasible, per_run, require_state, with_aux
from .._trees import replace


def init(x0: PyTree, *, method: Method = DEFAULT_METHOD, args: Any = (), **options: Any) -> State:
    """Start a run that you drive with `ask` and `tell`. For a batch, use `jax.vmap(init)`.

    Args:
        x0: The start, as in `minimize`.
        method: As in `minimize`.
        args: Further arguments of `constraints`.
        **options: `lower`, `upper`, `constraints`, `step`, `simplex`, `stop`, `max_evals` and
            `history`, as in `minimize`. Also `key`, which only `resume` would use.

    Example:
        >>> import grnm_jax as grnm
        >>> state = grnm.init(0.0)
        >>> while not state.done:
        ...     state = grnm.tell(state, abs(float(grnm.ask(state)) - 2))
        >>> round(float(grnm.solution(state).x), 3)
        2.0
    """
    request, args = read_options(x0, method=method, **options), read_args(args)
    check_feasible(request, args)
    return _begin(request, args)


def ask(state: State) -> PyTree:
    """The point to evaluate next, shaped like `x0`; for a batch, one per run.

    A run that is done repeats its best point.
    """
    return eqx.combine(_ask(require_state(state)), state._layout.rest)


def tell(state: State, value: ArrayLike, aux: PyTree = None) -> State:
    """Report the value at `ask(state)`, and get the next state. A run that is done ignores it.

    Args:
        state: One run, or a batch.
        value: One number per run. Use NaN for an evaluation that failed.
        aux: Arrays to keep with the best point. Give them with every value, or with none.
    """
    run = require_state(state)._run
    dtype, shape = run.tally.fun.dtype, run.status.shape
    values = (
        _read_values(value, dtype, shape) if shape else read_value(value, dtype, "`value` must be")
    )
    if aux is not None and run.tally.aux is None:
        state = with_aux(state, jax.tree.map(jnp.zeros_like, aux))
    if jax.tree.structure(aux) != jax.tree.structure(state._run.tally.aux):
        raise ValueError("`aux` must have the same structure in every call of `tell`.")
    return _tell(state, values, aux)


def solution(state: State) -> Solution:
    """The result so far, of one run or of a batch."""
    return _solution(require_state(state))


def _read_values(value: Any, dtype: Any, shape: tuple[int, ...]) -> jax.Array:
    values = namespace(value).asarray(value)
    if values.shape != shape or np.iscomplexobj(values):
        raise ValueError(f"`value` must hold a real number per run, {shape}, got {values.shape}.")
    return values.astype(dtype)


_begin = eqx.filter_jit(begin)


@jax.jit
def _ask(state: State) -> PyTree:
    run = state._run
    return state._layout.parameters(jnp.where(state.done[..., None], run.tally.x, run.walk.trial))


@jax.jit
def _tell(state: State, value: jax.Array, aux: PyTree) -> State:
    return replace(state, _run=per_run(machine.step, state)(state._setup, state._run, value, aux))


@eqx.filter_jit
def _solution(state: State) -> Solution:
    return per_run(summarise, state)(state)
