"""Driving a run by hand, for objectives that live outside JAX."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._inputs.arrays import read_array, read_data
from .._inputs.functions import numbers_in, read_value
from .._inputs.options import DEFAULT_METHOD, read_problem
from .._memo import filter_jit, jit
from .._methods.base import Method
from .._schedules import machine
from .._schedules.sharding import on_each_device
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
    request, args = read_problem(x0, args, {"method": method, **options})
    check_feasible(request, numbers_in(args))
    return _begin(request, numbers_in(args))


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
    aux = read_data(aux, "aux")
    if aux is not None and run.tally.aux is None:
        state = with_aux(state, jax.tree.map(jnp.zeros_like, aux))
    if jax.tree.structure(aux) != jax.tree.structure(state._run.tally.aux):
        raise ValueError("`aux` must have the same structure in every call of `tell`.")
    return _tell(state, values, aux)


def solution(state: State) -> Solution:
    """The result so far, of one run or of a batch."""
    return _solution(require_state(state))


def _read_values(value: Any, dtype: Any, shape: tuple[int, ...]) -> jax.Array:
    values = read_array(value, "value")
    if values.shape != shape or np.iscomplexobj(values):
        raise ValueError(f"`value` must hold a real number per run, {shape}, got {values.shape}.")
    return values.astype(dtype)


_begin = filter_jit(on_each_device(begin))


@jit
def _ask(state: State) -> PyTree:
    run = state._run
    return state._layout.parameters(jnp.where(state.done[..., None], run.tally.x, run.walk.trial))


@jit
def _tell(state: State, value: jax.Array, aux: PyTree) -> State:
    batch = jax.typeof(state.done).sharding
    if any(batch.spec):
        value, aux = jax.sharding.reshard((value, aux), batch)
    step = per_run(on_each_device(machine.step), state)
    return replace(state, _run=step(state._setup, state._run, value, aux))


@filter_jit
def _solution(state: State) -> Solution:
    return per_run(on_each_device(summarise), state)(state)
