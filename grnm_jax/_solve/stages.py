"""The program for one stage of a solve."""

from collections.abc import Callable
from typing import Any, TypeVar

from jax import lax

from .._codes import Status
from .._inputs.functions import Objective, with_inputs
from .._inputs.layout import Layout
from .._inputs.options import Driver, Request
from .._schedules import relay
from .._schedules.batch import Job
from .._schedules.dispatch import finish
from .._schedules.machine import Run, expecting
from .._schedules.sharding import on_each_device
from .._traced import Traced
from .._trees import replace, select, varying_axes
from .figures import arranged, figures
from .readout import Readout, readout_for
from .solution import Solution, uncertainty_of, with_uncertainty
from .state import State, prepare, set_up, with_loss, with_residuals
from .uncertainty.estimate import Uncertainty, estimate

T = TypeVar("T")


@on_each_device
def first_stage(fun: Objective, start: Request | State, args: Any, driver: Driver) -> Solution:
    """A new run's state comes back without room for the later stages."""
    layout = start._layout if isinstance(start, State) else start.layout
    job = first_job(fun, start, args)
    return _solution(job, layout, driver, 0, readout_for(job, fun, layout, args, driver))


@on_each_device
def later_stage(
    fun: Objective, state: State, known: Uncertainty | None, args: Any, driver: Driver, stage: int
) -> Solution:
    """`known`: the errors that the earlier stages found."""
    job = Job(traced_objective(fun, state, args), state._setup, state._run)
    readout = readout_for(job, fun, state._layout, args, driver)
    solution = _solution(job, state._layout, driver, stage, readout)
    if known is None or (found := uncertainty_of(solution)) is None:
        return solution
    return with_uncertainty(solution, select(relay.is_in(job.run, stage), found, known))


def first_job(fun: Objective, start: Request | State, args: Any) -> Job:
    if isinstance(start, State):
        layout, setup, run = start._layout, start._setup, start._run
    else:
        layout, (setup, run) = start.layout, prepare(start, args, fun.residual_count)
    objective = with_inputs(fun.function, args, layout, setup.seed, varying_axes((setup, run)))
    if isinstance(run, Run):
        _, aux, *residuals = objective.shapes
        run = expecting(run, aux)
        if fun.loss is not None:
            state = with_residuals(State(layout, setup, run), fun.loss, *residuals)
            setup, run = state._setup, state._run
    elif fun.loss is not None:
        setup, run = with_loss(setup, run, fun.loss)
    return Job(objective, setup, run)


def later_job(fun: Objective, request: Request, args: Any, run: Run) -> Job:
    """Of which only the run was kept."""
    setup, _ = set_up(request, args, fun.residual_count)
    if fun.loss is not None:
        setup, run = with_loss(setup, run, fun.loss)
    return Job(traced_objective(fun, State(request.layout, setup, run), args), setup, run)


def finished(
    job: Job,
    driver: Driver,
    stage: int,
    readout: Readout | None,
    keep: Callable[[Job, Solution], T],
) -> T:
    """What to `keep` of the job at the end of its stage, and of its flat `figures`."""
    is_new = not isinstance(job.run, Run)

    def conclude(job: Job) -> T:
        job = job._replace(setup=replace(job.setup, stage=0, observer=None))
        flat = figures(job.setup, job.run, driver.scatter)
        if driver.covariance:
            wanted = relay.is_in(job.run, stage) & (job.run.status == int(Status.CONVERGED))
            flat = with_uncertainty(flat, estimate(job, wanted, driver, is_new))
        return keep(job._replace(setup=replace(job.setup, readout=None)), flat)

    setup = replace(job.setup, stage=stage, observer=driver.callback, readout=readout)
    return finish(lax.stop_gradient(job._replace(setup=setup)), driver.schedule, conclude)


def _solution(
    job: Job, layout: Layout, driver: Driver, stage: int, readout: Readout | None
) -> Solution:
    run, flat = finished(job, driver, stage, readout, lambda last, flat: (last.run, flat))
    return arranged(flat, State(layout, job.setup, run))


def traced_objective(fun: Objective, state: State, args: Any) -> Traced:
    return with_inputs(fun.function, args, state._layout, state._setup.seed, varying_axes(state))
