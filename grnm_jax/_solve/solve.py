"""Solving with an objective that JAX can trace."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from .._codes import Status
from .._inputs.functions import (
    explaining_tables,
    numbers_in,
    read_args,
    stage_objective,
    with_inputs,
)
from .._inputs.labels import require_one_order
from .._inputs.options import Request, check_driver_options, read_problem
from .._inputs.staging import Staged
from .._memo import filter_jit
from .._schedules.batch import Job
from .._schedules.choice import Schedule
from .._schedules.dispatch import finish
from .._schedules.sharding import on_each_device
from .._traced import Traced
from .._trees import replace, vary, varying_axes
from .callback import Observer, listening
from .derivatives import Inputs, attach
from .solution import Solution, summarise
from .state import State, begin, check_feasible, require_state, with_aux


def solve(
    fun: Any,
    x0: PyTree,
    args: Any,
    *,
    has_aux: bool,
    callback: Any,
    schedule: Schedule,
    **options: Any,
) -> Solution:
    """A whole run. The arguments are those of `minimize`."""
    check_driver_options(callback, schedule)
    request, data = read_problem(x0, args, options)
    check_feasible(request, numbers_in(data))
    has_key = request.key is not None
    with explaining_tables(args):
        objective = stage_objective(fun, data, request.layout, request, has_key, has_aux)
    with listening(callback, request.layout) as observer:
        return solve_staged(objective, request, numbers_in(data), observer, schedule)


def solve_from(
    fun: Any, state: State, args: Any, max_evals: Any, callback: Any, schedule: Schedule
) -> Solution:
    """The rest of a run. The arguments are those of `resume`."""
    check_driver_options(callback, schedule)
    if require_state(state).done.ndim:
        raise ValueError("`state` is a batch. Call `resume` under `jax.vmap`.")
    state = state.extend(state._setup.max_evals if max_evals is None else max_evals)
    require_one_order({"args": args})
    data, has_key, has_aux = read_args(args), state._setup.seed is not None, state._run.tally.aux
    with explaining_tables(args):
        objective = stage_objective(fun, data, state._layout, state, has_key, has_aux is not None)
    with listening(callback, state._layout) as observer:
        return _resume(objective, state, numbers_in(data), observer, schedule)


def differentiable_point(fun: Any, state: State, args: Any, lower: Any, upper: Any) -> PyTree:
    """A run's best point, with its derivatives. Those are NaN if it is no minimum."""
    data, status, has_aux = read_args(args), state._run.status, state._run.tally.aux is not None
    staged = stage_objective(fun, data, state._layout, state, False, has_aux)
    usable = (status == int(Status.CONVERGED)) | (status == int(Status.MAX_EVALS))
    solution = replace(summarise(state), success=usable)
    return _differentiable(solution, staged, numbers_in(data), lower, upper).x


@filter_jit
def solve_staged(
    fun: Staged, request: Request, args: Any, observer: Observer | None, schedule: Schedule
) -> Solution:
    solution = _search(fun, request, args, observer, schedule)
    return _differentiable(solution, fun, args, request.lower, request.upper)


@filter_jit
def _resume(
    fun: Staged, state: State, args: Any, observer: Observer | None, schedule: Schedule
) -> Solution:
    solution, region = _search(fun, state, args, observer, schedule), state._setup.region
    return _differentiable(solution, fun, args, region.lower, region.upper)


@on_each_device
def _search(
    fun: Staged, start: Request | State, args: Any, observer: Observer | None, schedule: Schedule
) -> Solution:
    state = start if isinstance(start, State) else begin(start, args)
    objective = _objective(fun, state, args)
    run, axes = state._run, varying_axes((fun, state, args))
    if run.tally.aux is None:
        shapes = jax.eval_shape(lambda: objective(vary(run.walk.trial, axes))[1])
        aux = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        run = with_aux(state, aux)._run
    job = Job(objective, vary(replace(state._setup, observer=observer), axes), run)
    return summarise(replace(state, _run=finish(lax.stop_gradient(job), schedule)))


def _differentiable(solution: Solution, fun: Staged, args: Any, lower: Any, upper: Any) -> Solution:
    state = solution.state
    assert state is not None
    inputs, tally = Inputs(_objective(fun, state, args), lower, upper), state._run.tally
    x, value = attach(inputs, tally.x, tally.fun, state._setup.region.step, solution.success)
    return replace(solution, x=state._layout.unflatten(x), fun=value)


def _objective(fun: Staged, state: State, args: Any) -> Traced:
    return with_inputs(fun, args, state._layout, state._setup.seed, varying_axes(state))
