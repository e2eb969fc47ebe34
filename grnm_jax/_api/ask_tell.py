"""Driving a run by hand, for objectives that live outside JAX."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._checks import is_traced
from .._geometry.loss import Loss
from .._inputs.arrays import is_number, read_array, read_data
from .._inputs.functions import numbers_in, read_value
from .._inputs.options import DEFAULT_METHOD, read_problem
from .._inputs.squares import read_loss, read_residuals, require_same_shapes
from .._memo import jit
from .._methods.base import Method
from .._schedules import machine, relay
from .._schedules.haste import is_brief, jit_in_haste
from .._schedules.machine import Run, Setup
from .._schedules.platforms import in_turn_on_cpu
from .._schedules.sharding import on_each_device
from .._solve.figures import arranged, figures
from .._solve.solution import Solution
from .._solve.state import (
    State,
    begin,
    check_feasible,
    per_run,
    require_state,
    with_loss,
    with_residuals,
)
from .._trees import replace


def init(
    x0: PyTree,
    *,
    method: Method = DEFAULT_METHOD,
    args: Any = (),
    loss: str = "linear",
    scale: ArrayLike = 1.0,
    **options: Any,
) -> State:
    """Start a run that you drive with `ask` and `tell`. For a batch, use `jax.vmap(init)`.

    Args:
        x0: The start, as in `minimize`.
        method: As in `minimize`.
        args: Further arguments of `constraints` and `equalities`.
        loss: As in `SumOfSquares`, if you will tell residuals.
        scale: Likewise.
        **options: `lower`, `upper`, `fixed`, `tied`, `constraints`, `equalities`, `step`,
            `simplex`, `stop`, `max_evals` and `history`, as in `minimize`. Also `key`, which only
            `resume` would use.

    Example:
        >>> import grnm_jax as grnm
        >>> state = grnm.init(0.0)
        >>> while not state.done:
        ...     state = grnm.tell(state, abs(float(grnm.ask(state)) - 2))
        >>> round(float(grnm.solution(state).x), 3)
        2.0
    """
    for name in sorted(options.keys() & {"starts", "integers", "intervals"}):
        raise TypeError(f"`{name}` takes many solves, so ask/tell has none. Use `minimize`.")
    request, args = read_problem(x0, args, {"method": method, **options})
    check_feasible(request, numbers_in(args))
    state, robust = _begin(request, numbers_in(args)), read_loss(loss, scale)
    if not robust.is_robust:
        return state
    return State(state._layout, *with_loss(state._setup, state._run, robust))


def ask(state: State) -> PyTree:
    """The point to evaluate next, shaped like `x0`; for a batch, one per run.

    A run that is done repeats its best point.
    """
    return eqx.combine(_ask(require_state(state)), state._layout.rest)


def tell(
    state: State, value: ArrayLike | None = None, aux: PyTree = None, *, residuals: PyTree = None
) -> State:
    """Report the value at `ask(state)`, and get the next state. A run that is done ignores it.

    Args:
        state: One run, or a batch.
        value: One number per run. Use NaN for an evaluation that failed.
        aux: Arrays to keep with the best point. Give them with every value, or with none.
        residuals: In place of `value`, for a sum of squares: an array or a PyTree, with the batch's
            axes first. `GRNM()` then takes Gauss-Newton steps, and needs far fewer evaluations.
    """
    require_state(state)
    if (value is None) == (residuals is None):
        raise TypeError("`tell` takes either `value` or `residuals`.")
    aux = read_data(aux, "aux")
    if aux is not None:
        state = replace(state, _run=machine.expecting(state._run, aux))
    if jax.tree.structure(aux) != jax.tree.structure(state._run.tally.aux):
        raise ValueError("`aux` must have the same structure in every call of `tell`.")
    if residuals is None or _is_failure(residuals, state):
        value, residuals = _read_values(residuals if value is None else value, state), None
    else:
        residuals = _read_residuals(residuals, state)
        if state._run.tally.residuals is None:
            state = _expecting(state, residuals)
    # Outside `jit`, a later stage is compiled only if some run needs it.
    for stage in (0, *relay.later_stages(state._run)):
        if relay.may_be_in(state._run, stage):
            state = _teller(stage)(state, value, residuals, aux)
    return state


def solution(state: State) -> Solution:
    """The result so far, of one run or of a batch."""
    return replace(_solution(require_state(state)), state=state)


def _read_values(value: Any, state: State) -> jax.Array:
    dtype, shape = state._run.tally.fun.dtype, state._run.status.shape
    values = read_array(value, "value") if shape else read_value(value, dtype, "`value` must be")
    if values.shape != shape or np.iscomplexobj(values):
        raise ValueError(f"`value` must hold a real number per run, {shape}, got {values.shape}.")
    if state._setup.loss is not None and (is_traced(values) or np.isfinite(values).any()):
        raise ValueError("This run is a sum of squares. Call `tell(state, residuals=...)`.")
    return values.astype(dtype)


def _is_failure(residuals: PyTree, state: State) -> bool:
    """One NaN for each run, which says nothing of the residuals' shape."""
    if not is_number(residuals) or is_traced(residuals):
        return False
    return np.shape(residuals) == state._run.status.shape and bool(np.isnan(residuals).all())


def _read_residuals(residuals: PyTree, state: State) -> PyTree:
    shape = state._run.status.shape
    residuals = read_residuals(residuals, state._run.tally.fun.dtype)
    for leaf in jax.tree.leaves(residuals):
        if leaf.shape[: len(shape)] != shape:
            raise ValueError(
                f"`residuals` must begin with the batch's shape {shape}, got {leaf.shape}."
            )
    return residuals


def _is_brief(state: State, *_: PyTree) -> bool:
    """Whether it is one small run."""
    step = state._setup.region.step
    return step.ndim == 1 and is_brief(step.size, state._setup.residuals)


_begin = jit_in_haste(on_each_device(begin), lambda request, _: is_brief(request.layout.size))
_jit = functools.partial(jit_in_haste, suits=_is_brief, jit=jit)


@_jit
def _ask(state: State) -> PyTree:
    def of_run(state: State) -> PyTree:
        x = jnp.where(state.done, state._run.tally.x, state._run.walk.trial)
        return state._layout.parameters(state._layout.within_bounds(x)[0])

    return per_run(of_run, state)(state)


@_jit
def _expecting(state: State, residuals: PyTree) -> State:
    def prepare(state: State, residuals: PyTree) -> State:
        return with_residuals(state, state._setup.loss or Loss(1.0, "linear"), residuals)

    return _each_run(prepare, state, residuals)


@functools.cache
def _teller(stage: int) -> Callable[..., State]:
    def step(
        setup: Setup, run: Run, is_inside: Any, value: Any, residuals: PyTree, aux: PyTree
    ) -> Run:
        if residuals is None:
            residuals = jax.tree.map(lambda a: jnp.full_like(a, jnp.nan), run.tally.residuals)
        elif setup.loss is not None:
            require_same_shapes(residuals, run.tally.residuals)
            value = setup.loss.value(residuals)
        value = value if is_inside is None else jnp.where(is_inside, value, jnp.inf)
        told = functools.partial(machine.step, value=value, aux=aux, residuals=residuals)
        return relay.in_stage(replace(setup, stage=stage), run, told)

    def in_turn(state: State, *told: PyTree) -> State:
        _, is_inside = state._layout.within_bounds(state._run.walk.trial)
        return replace(state, _run=in_turn_on_cpu(step, state._setup, state._run, is_inside, *told))

    @_jit
    def tell(state: State, *told: PyTree) -> State:
        return _each_run(in_turn, state, *told)

    return tell


def _each_run(step: Callable[..., State], state: State, *told: PyTree) -> State:
    batch = jax.typeof(state._run.status).sharding
    if any(batch.spec):
        told = jax.sharding.reshard(told, batch)
    return per_run(on_each_device(step), state)(state, *told)


@functools.partial(jit_in_haste, suits=_is_brief)
def _solution(state: State) -> Solution:
    of_run = on_each_device(lambda state: arranged(figures(state._setup, state._run), state))
    return replace(per_run(of_run, state)(state), state=None)
