"""Solving with an objective that JAX can trace."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from .._inputs.functions import read_args, read_function, trace_objective
from .._inputs.options import Request, check_driver_options, read_options
from .._schedules.batch import Job
from .._schedules.choice import Schedule
from .._schedules.dispatch import finish
from .._trees import replace, vary, varying_axes
from .callback import Observer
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
    args, request = read_args(args), read_options(x0, **options)
    check_feasible(request, args)
    return _minimize(
        read_function(fun, "fun"), request, args, has_aux, _watcher(callback), schedule
    )


def solve_from(
    fun: Any, state: State, args: Any, max_evals: Any, callback: Any, schedule: Schedule
) -> Solution:
    """The rest of a run. The arguments are those of `resume`."""
    check_driver_options(callback, schedule)
    if require_state(state).done.ndim:
        raise ValueError("`state` is a batch. Call `resume` under `jax.vmap`.")
    state = state.extend(state._setup.max_evals if max_evals is None else max_evals)
    return _resume(read_function(fun, "fun"), state, read_args(args), _watcher(callback), schedule)


class _Static(eqx.Module):
    """Keeps a callback's own arrays from being traced."""

    value: Any = eqx.field(static=True)


def _watcher(callback: Any) -> _Static:
    return _Static(callback and read_function(callback, "callback"))


@eqx.filter_jit
def _minimize(
    fun: Any, request: Request, args: Any, has_aux: bool, callback: _Static, schedule: Schedule
) -> Solution:
    state = begin(request, args)
    return _finish(fun, state, args, (request.lower, request.upper), has_aux, callback, schedule)


@eqx.filter_jit
def _resume(fun: Any, state: State, args: Any, callback: _Static, schedule: Schedule) -> Solution:
    region, has_aux = state._setup.region, state._run.tally.aux is not None
    return _finish(fun, state, args, (region.lower, region.upper), has_aux, callback, schedule)


def _finish(
    fun: Callable[..., Any],
    state: State,
    args: tuple[Any, ...],
    bounds: tuple[Any, Any],
    has_aux: bool,
    callback: _Static,
    schedule: Schedule,
) -> Solution:
    layout, setup, run = state._layout, state._setup, state._run
    like = vary(run.walk.trial, varying_axes(state))
    objective = trace_objective(fun, args, layout, setup.seed, like, has_aux)
    if has_aux and run.tally.aux is None:
        shapes = jax.eval_shape(lambda: objective(vary(like, varying_axes(objective)))[1])
        aux = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        run = with_aux(state, aux)._run
    if callback.value is not None:
        setup = replace(setup, observer=Observer(callback.value, layout.without_arrays()))
    run = finish(lax.stop_gradient(Job(objective, setup, run)), schedule)

    solution = summarise(replace(state, _run=run))
    inputs = Inputs(objective, *bounds)
    x, value = attach(inputs, run.tally.x, run.tally.fun, setup.region.step, solution.success)
    return replace(solution, x=layout.unflatten(x), fun=value)
