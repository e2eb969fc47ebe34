"""Solving with an objective that JAX can trace."""

from collections.abc import Callable
from typing import Any, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike, PyTree

from .._geometry.rule import Rule
from .._methods.base import Method
from .._methods.grnm import GRNM
from .._schedules.batch import Job
from .._schedules.choice import Schedule
from .._schedules.dispatch import finish
from .._trees import replace, vary, varying_axes
from .callback import Iteration, Observer
from .derivatives import Inputs, attach
from .functions import read_args, read_function, trace_objective
from .options import Request, read_options
from .solution import Solution, summarise
from .state import State, begin, check_feasible, require_state

DEFAULT_METHOD = GRNM()


def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    method: Method = DEFAULT_METHOD,
    lower: PyTree = None,
    upper: PyTree = None,
    constraints: Callable[..., Any] | None = None,
    step: PyTree = None,
    simplex: ArrayLike | list[Any] | None = None,
    stop: Rule | None = None,
    max_evals: ArrayLike | None = None,
    has_aux: bool = False,
    history: int = 0,
    callback: Callable[[Iteration], Any] | None = None,
    schedule: Schedule = "auto",
) -> Solution:
    """Minimise a function without its gradient.

    Works under `jit`, `vmap`, `scan`, `shard_map` and `grad`. As with `jax.jit`, `fun` is traced
    once and remembered, so pass data that changes through `args`, not through a global.

    Args:
        fun: `fun(x, *args)` returns one real number. NaN and +inf are worse than any other.
        x0: The start: an array, a list of numbers, a scalar or a PyTree, with at most 1,000
            parameters. In an Equinox module, the parameters are the float arrays.
        args: Further arguments of `fun` and `constraints`. Arrays and floats are traced.
        method: The method and its settings.
        lower: Lower bounds, broadcast against `x0`. May be infinite, or None in a PyTree.
        upper: Upper bounds. Where they equal `lower`, the parameter is fixed.
        constraints: `g(x, *args)` returns an array, all >= 0 where `x` is feasible. Only
            `BoxComplex` takes it.
        step: The first step in each parameter, which also tells the method its scale. For
            `GRNM()` the default is 5% of `x0`, or 0.05 where that is zero.
        simplex: The whole first simplex, a row of flat parameters per vertex. `x0` then gives
            only the shape.
        stop: A rule from `grnm_jax.stop`, in place of the method's own.
        max_evals: The most evaluations to make, exactly. Default: 100,000, or 200 n² if more.
        has_aux: Whether `fun` returns `(value, aux)`.
        history: How many iterations to record, from the first.
        callback: A Python function that gets each `Iteration`, and stops the run by returning
            True. In a batch it sees the iterations of all runs.
        schedule: How a batch runs: "serial", "lockstep", or "auto" to choose from the platform
            and the objective.

    Example:
        >>> import grnm_jax as grnm
        >>> sol = grnm.minimize(lambda x, a: (x - a) ** 2, 0.0, args=(3.0,))
        >>> bool(sol.success), round(float(sol.x), 3)
        (True, 3.0)
    """
    check_driver_options(callback, schedule)
    args = read_args(args)
    request = read_options(
        x0,
        method=method,
        lower=lower,
        upper=upper,
        constraints=constraints,
        step=step,
        simplex=simplex,
        stop=stop,
        max_evals=max_evals,
        history=history,
    )
    check_feasible(request, args)
    fun, watcher = read_function(fun, "fun"), callback and read_function(callback, "callback")
    return _minimize(fun, request, args, has_aux, _Static(watcher), schedule)


def resume(
    fun: Callable[..., Any],
    state: State,
    args: Any = (),
    *,
    max_evals: ArrayLike | None = None,
    callback: Callable[[Iteration], Any] | None = None,
    schedule: Schedule = "auto",
) -> Solution:
    """Continue a run from `Solution.state`, `load` or ask/tell, as if it had never stopped.

    Args:
        fun: The same objective as before.
        state: One run's state. For a batch, call `resume` under `vmap`.
        args: The same arguments as before.
        max_evals: A new budget, which counts the evaluations already made.
        callback: As in `minimize`.
        schedule: As in `minimize`.
    """
    check_driver_options(callback, schedule)
    if require_state(state).done.ndim:
        raise ValueError("`state` is a batch. Call `resume` under `jax.vmap`.")
    state = state.extend(state._setup.max_evals if max_evals is None else max_evals)
    fun, watcher = read_function(fun, "fun"), callback and read_function(callback, "callback")
    return _resume(fun, state, read_args(args), _Static(watcher), schedule)


def check_driver_options(callback: Any, schedule: Any) -> None:
    if schedule not in get_args(Schedule):
        raise ValueError(f"`schedule` must be one of {get_args(Schedule)}, got {schedule!r}.")
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be a function of one `Iteration`, got {callback!r}.")


class _Static(eqx.Module):
    """Keeps a callback's own arrays from being traced."""

    value: Any = eqx.field(static=True)


@eqx.filter_jit
def _minimize(
    fun: Any, request: Request, args: Any, has_aux: bool, callback: _Static, schedule: Schedule
) -> Solution:
    state = begin(request, args)
    return _solve(fun, state, args, (request.lower, request.upper), has_aux, callback, schedule)


@eqx.filter_jit
def _resume(fun: Any, state: State, args: Any, callback: _Static, schedule: Schedule) -> Solution:
    region, has_aux = state._setup.region, state._run.tally.aux is not None
    return _solve(fun, state, args, (region.lower, region.upper), has_aux, callback, schedule)


def _solve(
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
    objective = trace_objective(fun, args, layout, like, has_aux)
    if has_aux and run.tally.aux is None:
        shapes = jax.eval_shape(lambda: objective(vary(like, varying_axes(objective)))[1])
        aux = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        run = replace(run, tally=replace(run.tally, aux=aux))
    if callback.value is not None:
        setup = replace(setup, observer=Observer(callback.value, layout.without_arrays()))
    run = finish(lax.stop_gradient(Job(objective, setup, run)), schedule)

    solution = summarise(replace(state, _run=run))
    inputs = Inputs(objective, *bounds)
    x, value = attach(inputs, run.tally.x, run.tally.fun, setup.region.step, solution.success)
    return replace(solution, x=layout.unflatten(x), fun=value)
