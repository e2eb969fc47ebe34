"""Solving with an objective that JAX can trace."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from .._checks import is_traced
from .._codes import Status
from .._geometry.loss import Loss
from .._geometry.region import Region
from .._inputs.functions import (
    Objective,
    explaining_tables,
    numbers_in,
    read_args,
    stage_objective,
    with_inputs,
)
from .._inputs.labels import require_one_order
from .._inputs.options import Errors, Request, check_driver_options, read_problem
from .._memo import filter_jit
from .._schedules import relay
from .._schedules.batch import Job
from .._schedules.choice import Schedule
from .._schedules.dispatch import finish
from .._schedules.machine import Run
from .._schedules.sharding import on_each_device
from .._traced import Traced
from .._trees import replace, select, varying_axes
from .._types import Flag, Scalar
from .callback import Observer, listening
from .constrained_derivatives import attach_within
from .derivatives import Inputs, attach
from .solution import (
    Solution,
    arranged,
    best_of,
    figures,
    uncertainty_of,
    with_names,
    with_uncertainty,
)
from .state import (
    State,
    begin,
    check_feasible,
    require_state,
    set_up,
    traced_conditions,
    with_aux,
    with_loss,
    with_residuals,
)
from .uncertainty import Uncertainty, estimate


class Driver(NamedTuple):
    """The options that are no part of a run's state."""

    observer: Observer | None
    schedule: Schedule
    errors: Errors | None


def solve(
    fun: Any,
    x0: PyTree,
    args: Any,
    *,
    has_aux: bool,
    callback: Any,
    schedule: Schedule,
    errors: Errors | None = None,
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
        driver = Driver(observer, schedule, errors)
        return with_names(_solve(objective, request, numbers_in(data), driver), x0)


def solve_from(
    fun: Any,
    state: State,
    args: Any,
    max_evals: Any,
    callback: Any,
    schedule: Schedule,
    errors: Errors | None,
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
    _require_same_loss(objective.loss, state._setup.loss)
    with listening(callback, state._layout) as observer:
        return _solve(objective, state, numbers_in(data), Driver(observer, schedule, errors))


def differentiable_point(fun: Any, state: State, args: Any, lower: Any, upper: Any) -> PyTree:
    """A run's best point, with its derivatives. Those are NaN if it is no minimum."""
    data, status, has_aux = read_args(args), state._run.status, state._run.tally.aux is not None
    staged = stage_objective(fun, data, state._layout, state, False, has_aux)
    usable = (status == int(Status.CONVERGED)) | (status == int(Status.MAX_EVALS))
    region = replace(state._setup.region, lower=lower, upper=upper)
    return _attached(staged, state, usable, numbers_in(data), region)[0]


def _solve(fun: Objective, start: Request | State, args: Any, driver: Driver) -> Solution:
    """Outside `jit`, a later stage is compiled only if some run needs it."""
    solution = first_stage(fun, start, args, driver)
    state: Any = solution.state
    for stage in relay.later_stages(state._run):
        if relay.may_be_in(state._run, stage):
            solution = later_stage(fun, state, uncertainty_of(solution), args, driver, stage)
            state = solution.state
    if not is_traced(fun, start, args):
        return solution
    given = start if isinstance(start, Request) else state._setup.region
    x, value = _attached(fun, state, solution.success, args, given)
    return replace(solution, x=x, fun=value)


@filter_jit
@on_each_device
def first_stage(fun: Objective, start: Request | State, args: Any, driver: Driver) -> Solution:
    is_new = not isinstance(start, State)
    state, objective = _prepared(
        fun, begin(start, args, fun.residual_count) if is_new else start, args
    )
    return _finished(objective, state, driver, 0, is_new)


@filter_jit
@on_each_device
def later_stage(
    fun: Objective, state: State, known: Uncertainty | None, args: Any, driver: Driver, stage: int
) -> Solution:
    solution = _finished(_objective(fun, state, args), state, driver, stage, False)
    found = uncertainty_of(solution)
    if known is None or found is None:
        return solution
    is_its = relay.is_in(state._run, stage)
    return with_uncertainty(solution, select(is_its, found, known))


def state_of(fun: Objective, request: Request, args: Any, run: Run) -> State:
    """Put back together a state of which only the run was kept."""
    state = State(request.layout, set_up(request, args, fun.residual_count)[0], run)
    return state if fun.loss is None else with_loss(state, fun.loss)


def _prepared(fun: Objective, state: State, args: Any) -> tuple[State, Traced]:
    """With room for all that the objective returns."""
    objective = _objective(fun, state, args)
    _, aux, *residuals = objective.shapes
    if state._run.tally.aux is None:
        state = with_aux(state, jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), aux))
    return state if fun.loss is None else with_residuals(state, fun.loss, *residuals), objective


def _finished(
    objective: Traced, state: State, driver: Driver, stage: int, is_new: bool
) -> Solution:
    def conclude(job: Job) -> tuple[Run, Solution]:
        job = job._replace(setup=replace(job.setup, stage=0, observer=None))
        flat = figures(job.setup, job.run)
        if driver.errors is None:
            return job.run, flat
        wanted = relay.is_in(job.run, stage) & (job.run.status == int(Status.CONVERGED))
        return job.run, with_uncertainty(flat, estimate(job, wanted, driver.errors, is_new))

    setup, run = replace(state._setup, stage=stage, observer=driver.observer), state._run
    # The first stage would only copy the memories of the others.
    aside = run.relay.later if run.relay and stage == 0 else None
    run = replace(run, relay=replace(run.relay, later=())) if aside else run
    run, flat = finish(lax.stop_gradient(Job(objective, setup, run)), driver.schedule, conclude)
    run = replace(run, relay=replace(run.relay, later=aside)) if aside else run
    return arranged(flat, replace(state, _run=run))


@filter_jit
def _attached(
    fun: Objective, state: State, success: Flag, args: Any, given: Request | Region
) -> tuple[PyTree, Scalar]:
    """The best point and its value, with their derivatives."""
    objective, region, best = (
        _objective(fun, state, args),
        state._setup.region,
        best_of(state._setup, state._run),
    )
    if region.is_constrained:
        conditions = traced_conditions(given, args) if isinstance(given, Request) else {}
        region = replace(region, lower=given.lower, upper=given.upper, **conditions)
        x, value = attach_within(objective, region, *best, success, jnp.bool(bool(conditions)))
    else:
        x, value = attach(Inputs(objective, given.lower, given.upper), *best, region.step, success)
    return state._layout.unflatten(x), value


def _require_same_loss(given: Loss | None, earlier: Loss | None) -> None:
    if earlier is not None and earlier.has_gaps and not (given and given.has_gaps):
        raise ValueError("To go on with a `curve_fit`, call it again with `p0=sol.x`.")
    if earlier is not None and (given is None or given.name != earlier.name):
        raise ValueError(f"This run's `fun` must be a `SumOfSquares` with loss={earlier.name!r}.")


def _objective(fun: Objective, state: State, args: Any) -> Traced:
    return with_inputs(fun.function, args, state._layout, state._setup.seed, varying_axes(state))
