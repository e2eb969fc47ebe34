"""Solving with an objective that JAX can trace."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from .._checks import is_traced
from .._codes import Status
from .._geometry.loss import Loss
from .._geometry.region import Region
from .._inputs.functions import Objective, explaining_tables, numbers_in, read_args, stage_objective
from .._inputs.labels import require_one_order
from .._inputs.options import Driver, Request, read_problem
from .._memo import filter_jit
from .._schedules import relay
from .._schedules.sharding import on_each_device
from .._trees import replace
from .._types import Flag, Scalar
from .callback import listening
from .derivatives import attach, attach_within
from .figures import best_of
from .layers import Runner, has_layers, solved
from .refits import Attempt, Problem, attempted
from .solution import Solution, uncertainty_of, with_names
from .stages import first_stage, later_stage, traced_objective
from .state import State, check_feasible, require_state, traced_conditions


def solve(
    fun: Any,
    x0: PyTree,
    args: Any,
    driver: Driver,
    has_aux: bool,
    intervals: Any = None,
    **options: Any,
) -> Solution:
    """A whole run. The arguments are those of `minimize`."""
    request, data = read_problem(x0, args, options)
    driver = driver.with_intervals(intervals, x0, request)
    check_feasible(request, numbers_in(data))
    has_key = request.key is not None
    with explaining_tables(args):
        objective = stage_objective(fun, data, request.layout, request, has_key, has_aux)
    with listening(driver, request.layout) as driver:
        return with_names(_solve(objective, request, numbers_in(data), driver), x0)


def solve_from(fun: Any, state: State, args: Any, driver: Driver, max_evals: Any) -> Solution:
    """The rest of a run. The arguments are those of `resume`."""
    if require_state(state).done.ndim:
        raise ValueError("`state` is a batch. Call `resume` under `jax.vmap`.")
    state = state.extend(state._setup.max_evals if max_evals is None else max_evals)
    require_one_order({"args": args})
    data, has_key, has_aux = read_args(args), state._setup.seed is not None, state._run.tally.aux
    with explaining_tables(args):
        objective = stage_objective(fun, data, state._layout, state, has_key, has_aux is not None)
    _require_same_loss(objective.loss, state._setup.loss)
    with listening(driver, state._layout) as driver:
        return _solve(objective, state, numbers_in(data), driver)


def differentiable_point(fun: Any, state: State, args: Any, lower: Any, upper: Any) -> PyTree:
    """A run's best point, with its derivatives. Those are NaN if it is no minimum."""
    data, status, has_aux = read_args(args), state._run.status, state._run.tally.aux is not None
    staged = stage_objective(fun, data, state._layout, state, False, has_aux)
    usable = (status == int(Status.CONVERGED)) | (status == int(Status.MAX_EVALS))
    region = replace(state._setup.region, lower=lower, upper=upper)
    return _attached(staged, state, usable, numbers_in(data), region)[0]


def _solve(fun: Objective, start: Request | State, args: Any, driver: Driver) -> Solution:
    if isinstance(start, State) or not has_layers(start, driver):
        solution = _in_stages(fun, start, args, driver)
    else:
        solution = _in_layers(fun, start, args, driver)
    if not is_traced(fun, start, args):
        return solution
    state: Any = solution.state
    given = start if isinstance(start, Request) else state._setup.region
    if isinstance(given, Request) and given.integers:
        given = attempted(given, Attempt(state._run.tally.x, given.step, given.max_evals))
    x, value = _attached(fun, state, solution.success, args, given)
    return replace(solution, x=x, fun=value)


def _in_stages(fun: Objective, start: Request | State, args: Any, driver: Driver) -> Solution:
    """Outside `jit`, a later stage is compiled only if some run needs it."""
    solution = _first_stage(fun, start, args, driver)
    state: Any = solution.state
    for stage in relay.later_stages(state._run):
        if relay.may_be_in(state._run, stage):
            known, is_new = uncertainty_of(solution), isinstance(start, Request)
            solution = _later_stage(fun, state, known, args, driver, stage, is_new)
            state = solution.state
    return solution


@on_each_device
def _in_layers(fun: Objective, request: Request, args: Any, driver: Driver) -> Solution:
    # The layers have no derivatives, and their loops could not be differentiated.
    arrays, rest = eqx.partition((fun, request, args), is_traced)
    fun, request, args = eqx.combine(lax.stop_gradient(arrays), rest)

    def stages(attempt: Attempt | None) -> Solution:
        own = request if attempt is None else _attempted(request, attempt)
        return _in_stages(fun, own, args, driver._replace(intervals=None))  # Its usual program.

    def each(function: Callable[..., Any], *rows: Any) -> Any:
        return _for_one_run(function, fun, request, args, driver._replace(callback=None), *rows)

    is_staged = is_traced(fun, request, args, lax.iota(jnp.int32, 1))
    return solved(Runner(stages, each, is_staged), request, driver)


_attempted = filter_jit(attempted)


@filter_jit
def _for_one_run(
    function: Callable[..., Any],
    fun: Objective,
    request: Request,
    args: Any,
    driver: Driver,
    *rows: Any,
) -> Any:
    return function(Problem.of(fun, request, args, driver), *rows)


@filter_jit
def _first_stage(fun: Objective, start: Request | State, args: Any, driver: Driver) -> Solution:
    solution = first_stage(fun, start, args, driver)
    state: Any = solution.state
    return replace(solution, state=replace(state, _run=relay.with_room(state._setup, state._run)))


@filter_jit
def _later_stage(
    fun: Objective, state: State, known: Any, args: Any, driver: Driver, stage: int, is_new: bool
) -> Solution:
    """A new run's memory goes round the stage, which would only copy it."""
    given = replace(state, _run=relay.handed_over(state._setup, state._run)) if is_new else state
    solution = later_stage(fun, given, known, args, driver, stage)
    return replace(solution, state=eqx.combine(solution.state, state))


@filter_jit
def _attached(
    fun: Objective, state: State, success: Flag, args: Any, given: Request | Region
) -> tuple[PyTree, Scalar]:
    """The best point and its value, with their derivatives."""
    objective, region = traced_objective(fun, state, args), state._setup.region
    region = replace(region, lower=given.lower, upper=given.upper)
    best = best_of(state._setup, state._run)
    if region.is_constrained:
        conditions = traced_conditions(given, args) if isinstance(given, Request) else {}
        region = replace(region, **conditions)
        x, value = attach_within(objective, region, *best, success, jnp.bool(bool(conditions)))
    else:
        x, value = attach(objective, region, *best, success)
    return state._layout.unflatten(x), value


def _require_same_loss(given: Loss | None, earlier: Loss | None) -> None:
    if earlier is not None and earlier.has_gaps and not (given and given.has_gaps):
        raise ValueError("To go on with a `curve_fit`, call it again with `p0=sol.x`.")
    if earlier is not None and (given is None or given.name != earlier.name):
        raise ValueError(f"This run's `fun` must be a `SumOfSquares` with loss={earlier.name!r}.")
