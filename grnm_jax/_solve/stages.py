"""The program for one stage of a solve."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._codes import Status
from .._inputs.functions import Objective, with_inputs
from .._inputs.options import Errors, Request
from .._memo import filter_jit
from .._schedules import relay
from .._schedules.batch import Job
from .._schedules.choice import Schedule
from .._schedules.dispatch import finish
from .._schedules.machine import Run
from .._schedules.sharding import on_each_device
from .._traced import Traced
from .._trees import replace, select, varying_axes
from .callback import Observer
from .solution import Solution, arranged, figures, uncertainty_of, with_uncertainty
from .state import State, begin, set_up, with_aux, with_loss, with_residuals
from .uncertainty import Uncertainty, estimate


class Driver(NamedTuple):
    """The options that are no part of a run's state."""

    observer: Observer | None
    schedule: Schedule
    errors: Errors | None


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
    solution = _finished(traced_objective(fun, state, args), state, driver, stage, False)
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
    objective = traced_objective(fun, state, args)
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


def traced_objective(fun: Objective, state: State, args: Any) -> Traced:
    return with_inputs(fun.function, args, state._layout, state._setup.seed, varying_axes(state))
