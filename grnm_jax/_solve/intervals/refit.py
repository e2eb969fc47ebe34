"""A finished fit, and solving a problem close to it."""

import statistics
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._codes import Scatter, Status
from ..._geometry.precision import FIRST_STEP
from ..._geometry.region import Region
from ..._inputs.functions import Objective, with_inputs
from ..._inputs.options import Request, with_default_method
from ..._schedules import relay
from ..._schedules.batch import Job
from ..._schedules.choice import Schedule
from ..._schedules.dispatch import finish
from ..._traced import Traced
from ..._trees import replace, varying_axes
from ..._types import Basis, Count, Flag, Scalar, Vector
from ..stages import first_job


class Refit(NamedTuple):
    x: Vector
    fun: Scalar
    status: Count

    @property
    def converged(self) -> Flag:
        return self.status == int(Status.CONVERGED)

    @property
    def is_uncertified(self) -> Flag:
        return self.status == int(Status.UNCERTIFIED)


class Fit(eqx.Module):
    """One run and its problem."""

    fun: Objective
    request: Request
    args: tuple[Any, ...]
    x: Vector
    """The free parameters."""
    value: Scalar
    errors: Float[Array, " whole"]
    correlation: Basis
    dof: Count | None
    schedule: Schedule = eqx.field(static=True)
    scatter: Scatter = eqx.field(static=True)
    falls_back: bool = eqx.field(static=True)
    """Whether refits do."""

    @property
    def estimates_scatter(self) -> bool:
        loss = self.fun.loss
        return loss is not None and (loss.is_robust or self.scatter == Scatter.ESTIMATED)

    def free_part(self, whole: Vector) -> Vector:
        held = self.request.layout.held
        return whole if held is None else held.free_part(whole)

    def traced(self, function: Any) -> Traced:
        return with_inputs(function, self.args, self.request.layout, None, varying_axes(self))

    @property
    def box(self) -> Region:
        """Its steps suit a start near `x`."""
        request, errors = self.request, self.free_part(self.errors)
        given = jnp.abs(jnp.where(jnp.isnan(request.step), FIRST_STEP * request.x0, request.step))
        least = jnp.finfo(self.x.dtype).eps ** 0.5 * jnp.abs(self.x)
        step = jnp.maximum(jnp.where(errors > 0, errors, given), least)
        return Region(request.lower, request.upper, None, jnp.where(step > 0, step, FIRST_STEP))

    def quantile(self, level: float) -> Scalar:
        """Student's, for so many degrees of freedom. NaN for none."""
        from scipy import special  # Slow to import.

        table = special.stdtrit(np.arange(self.fun.residual_count + 1), (1 + level) / 2)
        return jnp.asarray(table, self.x.dtype)[jnp.maximum(jnp.asarray(self.dof), 0)]

    def solved(
        self, fun: Objective, layout: Any, start: Vector, box: Region, wanted: Flag
    ) -> Refit:
        """By `GRNM()`, whatever found the fit, since only its success can be trusted."""
        changes = dict(x0=start, lower=box.lower, upper=box.upper, step=box.step, valid=wanted)
        request = replace(self.request, layout=layout, simplex=None, history=0, **changes)
        job = first_job(fun, with_default_method(request, self.falls_back), self.args)
        if self.falls_back:
            run = finish(job, self.schedule, lambda last: relay.handed_over(last.setup, last.run))
            job = Job(job.objective, replace(job.setup, stage=1), run)
        return finish(job, self.schedule, _outcome)


def normal_quantile(level: float) -> float:
    return statistics.NormalDist().inv_cdf((1 + level) / 2)


def without_aux(fun: Objective) -> Objective:
    def function(*inputs: Any) -> tuple[Any, ...]:
        value, _, *residuals = fun.function(*inputs)
        return value, None, *residuals

    return replace(fun, function=function)


def _outcome(job: Job) -> Refit:
    return Refit(job.run.tally.x, job.run.tally.fun, job.run.status)
