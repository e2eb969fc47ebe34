"""The small solves that the layers are made of. They give no more than a point and its value."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float

from .._codes import Scatter, Status
from .._geometry.region import Region
from .._inputs.functions import Objective, with_inputs
from .._inputs.intervals import Profiling, Resampling
from .._inputs.layout import Layout, placed
from .._inputs.options import Covariance, Driver, Request, with_default_method
from .._schedules import relay
from .._schedules.batch import Job
from .._schedules.choice import Schedule
from .._schedules.dispatch import finish
from .._schedules.in_blocks import in_blocks
from .._traced import Traced, calls_back
from .._trees import first_match, repeat_while, replace, select, update_if, vary, varying_axes
from .._types import Count, Flag, Scalar, Vector
from .stages import first_job
from .state import own_seed, traced_conditions

T = TypeVar("T")

# How many refits go side by side. On a CPU, each step has a fixed cost of about ten of them.
_CPU_REFITS, _ACCELERATOR_REFITS = 128, 65536
_SIDESTEP, _SIDESTEPS = 1.5, 14  # They reach 200 times the first.


class Refit(NamedTuple):
    x: Vector
    fun: Scalar
    status: Count
    nfev: Count

    @property
    def converged(self) -> Flag:
        return self.status == int(Status.CONVERGED)

    @property
    def is_uncertified(self) -> Flag:
        return self.status == int(Status.UNCERTIFIED)

    @property
    def is_wall(self) -> Flag:
        return (self.status == int(Status.INFEASIBLE)) | (
            self.status == int(Status.NO_FINITE_VALUE)
        )


class Attempt(NamedTuple):
    """What a run takes in place of its request's own. It has none without a budget."""

    x: Vector
    step: Vector
    budget: Count


class Part(eqx.Module):
    """It stands in for a `Layout`, with some of the free parameters held."""

    layout: Layout

    @property
    def dtype(self) -> np.dtype:
        return self.layout.dtype

    @property
    def other_arrays(self) -> Any:
        return self.layout.other_arrays


class Holding(Part):
    """Those are as in `x`."""

    x: Vector
    kept: tuple[int, ...] = eqx.field(static=True)

    @property
    def size(self) -> int:
        return len(self.kept)

    def others(self, x: Vector) -> Float[Array, " kept"]:
        return x[np.array(self.kept, int)]

    def free(self, others: Float[Array, " kept"]) -> Vector:
        return placed(self.x, self.kept, others)

    def within_bounds(self, others: Float[Array, " kept"]) -> tuple[Vector, Flag | None]:
        return self.layout.within_bounds(self.free(others))


class Problem(eqx.Module):
    fun: Objective
    request: Request
    args: tuple[Any, ...]
    intervals: Profiling | Resampling | None
    schedule: Schedule = eqx.field(static=True)
    covariance: Covariance = eqx.field(static=True)
    scatter: Scatter = eqx.field(static=True)

    @staticmethod
    def of(fun: Objective, request: Request, args: Any, driver: Driver) -> "Problem":
        """Nothing in a layer has a derivative."""
        options = driver.intervals, driver.schedule, driver.covariance, driver.scatter
        return lax.stop_gradient(jax.tree.map(jnp.asarray, Problem(fun, request, args, *options)))

    @property
    def may_fall_back(self) -> bool:
        return getattr(self.request.method, "fallback", True)

    @property
    def box(self) -> Region:
        return Region(self.request.lower, self.request.upper, None, self.request.x0)

    @property
    def region(self) -> Region:
        return replace(self.box, **traced_conditions(self.request, self.args))

    def holding_integers(self, x: Vector) -> Holding:
        kept = tuple(k for k in range(len(x)) if k not in self.request.integers)
        return Holding(self.request.layout, x, kept)

    def evaluated(self, function: Any, x: Vector, allowed: Flag) -> Any:
        """Unless `allowed`, the result means nothing, and no call is made that could show."""
        key = self.request.key
        seed = None if key is None else own_seed(key, (x, self.args))
        traced = with_inputs(
            function, self.args, self.request.layout, seed, varying_axes((self, x))
        )
        if not (calls_back(traced.jaxpr) or traced.jaxpr.effects or self.request.conditions):
            return traced(jnp.where(allowed, x, self.request.x0))

        @sequential_vmap
        def if_allowed(traced: Traced, x: Vector, allowed: Flag) -> Any:
            zeros = jax.tree.map(jnp.zeros_like, traced.shapes)
            return update_if(allowed, lambda: traced(x), vary(zeros, varying_axes((traced, x))))

        return if_allowed(traced, x, allowed)

    def tried(self, x: Vector, wanted: Flag) -> Refit:
        """One evaluation, if `x` is feasible. It must meet any equalities exactly."""
        region = self.region
        allowed = wanted & jnp.all(region.clip(x) == x) & jnp.all(jnp.isfinite(x))
        allowed &= self.violation(jnp.where(allowed, x, self.request.x0)) == 0
        value = self.evaluated(self.fun.function, x, allowed)[0]
        value = jnp.where(allowed & ~jnp.isnan(value), value, jnp.inf)
        cases = (~allowed, Status.INFEASIBLE), (value == jnp.inf, Status.NO_FINITE_VALUE)
        return Refit(x, value, first_match(*cases, default=Status.CONVERGED), jnp.int32(allowed))

    def lowest_of(self, starts: Float[Array, "starts n"], fewest: int, most: Count) -> Refit:
        """Tries the `fewest` first, and then goes on while the objective is NaN or inf."""

        def goes_on(old: tuple[Count, Refit]) -> Flag:
            k, best = old
            is_lost = (best.fun == jnp.inf) & (best.nfev > 0)
            return (k < jnp.minimum(most, len(starts))) & ((k < fewest) | is_lost)

        def step(old: tuple[Count, Refit]) -> tuple[Count, Refit]:
            (k, best), new = old, self.tried(starts[old[0]], goes_on(old))
            return k + 1, select(new.fun < best.fun, new, best)._replace(nfev=best.nfev + new.nfev)

        zero = jnp.int32(0)
        first = zero, Refit(starts[0], jnp.full_like(starts[0, 0], jnp.inf), zero, zero)
        return repeat_while(goes_on, step, first, (self, starts, most))[1]

    def violation(self, x: Vector) -> Scalar:
        region = self.region
        return region.excess(region.values(x)) if region.is_constrained else 0 * x[0]

    def solved(self, part: Any, attempt: Attempt, falls_back: bool) -> Refit:
        """By `GRNM()`, whose success can be trusted. Only the `Part` is varied."""
        x, wanted = attempt.x, attempt.budget > 0
        if not part.size:
            return self.tried(part.free(part.others(x)), wanted)
        box = jax.tree.map(part.others, replace(self.box, step=attempt.step))
        request = replace(
            self.request,
            **dict(layout=part, x0=part.others(x), lower=box.lower, upper=box.upper, step=box.step),
            **dict(simplex=None, history=0, max_evals=attempt.budget, valid=wanted),
        )
        job = first_job(_without_aux(self.fun), with_default_method(request, falls_back), self.args)
        if falls_back:
            run = finish(job, self.schedule, lambda last: relay.handed_over(last.setup, last.run))
            job = Job(job.objective, replace(job.setup, stage=1), run)
        found = finish(job, self.schedule, _outcome)
        return found._replace(x=part.free(found.x))


def sidesteps(x: Vector, sides: Float[Array, "sides n"]) -> Float[Array, "starts n"]:
    """Ever further from `x`, both ways along each side, to get round a slanting wall."""
    lengths = [sign * _SIDESTEP**k for k in range(_SIDESTEPS) for sign in (1, -1)]
    steps = jnp.asarray(lengths, x.dtype)[:, None, None] * sides[None]
    return x[None] + steps.reshape(-1, len(x))


def attempted(request: Request, attempt: Attempt) -> Request:
    """Its integers are held by their bounds."""
    changes = dict(x0=attempt.x, step=attempt.step, max_evals=attempt.budget)
    request = replace(request, **changes, valid=request.valid & (attempt.budget > 0))
    if not request.integers:
        return request
    is_held = np.isin(range(len(attempt.x)), request.integers)
    corners = Region(request.lower, request.upper, None, attempt.x).corners
    lower, upper = (jnp.where(is_held, attempt.x, corner) for corner in corners)
    return replace(request, lower=lower, upper=upper)


def own_attempt(request: Request) -> Attempt:
    budget = jnp.where(request.valid, request.max_evals, 0)
    return Attempt(jnp.asarray(request.x0), jnp.asarray(request.step), budget)


def side_by_side(function: Callable[..., T], refits: int) -> Callable[..., T]:
    """For a function of arrays that makes so many refits at once, however large `vmap`'s batch."""
    most = _CPU_REFITS if jax.default_backend() == "cpu" else _ACCELERATOR_REFITS
    return in_blocks(function, max(1, most // refits))


def _without_aux(fun: Objective) -> Objective:
    def function(*inputs: Any) -> tuple[Any, ...]:
        value, _, *residuals = fun.function(*inputs)
        return value, None, *residuals

    return replace(fun, function=function)


def _outcome(job: Job) -> Refit:
    tally = job.run.tally
    return Refit(tally.x, tally.fun, job.run.status, tally.nfev)
