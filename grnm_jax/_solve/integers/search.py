"""The search: blocks of refits at integer points, until a whole cycle finds nothing lower."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._codes import Status
from ..._geometry.precision import FIRST_STEP, rounding
from ..._geometry.runs import finite_or
from ..._inputs.integers import largest_integer
from ..._trees import first_match, repeat_while, select
from ..._types import Count, Flag, Scalar, Vector
from ..refits import Attempt, Problem, Refit, own_attempt, side_by_side, sidesteps
from .plan import AXES, FIRST, Centre, Plan, block_size, following

_LAST_RUN = 4  # The run that gives the result keeps one part in so many of the budget.


class Search(NamedTuple):
    attempt: Attempt
    """For the last run, at the best point."""
    status: Count
    nfev: Count


class Pending(NamedTuple):
    is_due: Flag


class _State(NamedTuple):
    plan: Plan
    best: Refit
    violation: Scalar
    """The best point's. Until a point has a value, it is what the search lowers."""
    has_moved: Flag
    """In this cycle."""
    verdict: Count
    """What the latest refits of the neighbours can vouch for."""
    status: Count
    nfev: Count


def searched(
    problem: Problem,
    attempt: Attempt | None,
    falls_back: bool,
    earlier: tuple[Search, Pending] | None,
) -> tuple[Search, Pending | None]:
    """A pass with the fallback goes on from the `earlier` one's best point."""
    falls_back = falls_back and problem.may_fall_back
    lanes = block_size(len(problem.request.integers))
    search = functools.partial(side_by_side(functools.partial(_search, falls_back), lanes), problem)
    if earlier is not None:
        old, (is_due,) = earlier
        found = search(old.attempt._replace(budget=jnp.where(is_due, old.attempt.budget, 0)))
        return select(is_due, found._replace(nfev=old.nfev + found.nfev), old), None
    found = search(attempt or own_attempt(problem.request))
    is_last = falls_back or not problem.may_fall_back
    return found, None if is_last else Pending(found.status == int(Status.UNCERTIFIED))


def _search(falls_back: bool, problem: Problem, attempt: Attempt) -> Search:
    x, zero = attempt.x, jnp.int32(0)
    inf, budget = jnp.full_like(x[0], jnp.inf), attempt.budget - 1 - attempt.budget // _LAST_RUN
    step = jnp.where(jnp.isnan(attempt.step) & (x != 0), FIRST_STEP * x, attempt.step)
    plan = Plan.first(len(problem.request.integers), x.dtype)
    status = first_match((budget > 0, Status.RUNNING), default=Status.MAX_EVALS)
    first = _State(plan, Refit(x, inf, zero, zero), inf, jnp.asarray(False), zero, status, zero)

    def turn(old: _State) -> _State:
        return _told(problem, old, *_refits(problem, old, step, budget - old.nfev, falls_back))

    def runs(old: _State) -> Flag:
        return old.status == int(Status.RUNNING)

    last = repeat_while(runs, turn, first, (problem, attempt))
    return Search(Attempt(last.best.x, step, attempt.budget - last.nfev), last.status, last.nfev)


def _centre(problem: Problem, x: Vector, value: Scalar) -> Centre:
    positions, limit = np.array(problem.request.integers), largest_integer(x.dtype)
    low, high = (jnp.clip(corner, -limit, limit) - x for corner in problem.box.corners)
    return Centre(x[positions], value, low[positions], high[positions])


def _refits(
    problem: Problem, old: _State, step: Vector, budget: Count, falls_back: bool
) -> tuple[Refit, Array, Array]:
    """Also each point's violation, and which of them were asked for."""
    (*_, low, high), offsets = _centre(problem, old.best.x, old.best.fun), old.plan.offsets
    is_inside = jnp.all((offsets >= low[None]) & (offsets <= high[None]), axis=1)
    is_first = (old.plan.phase == FIRST) & (jnp.arange(len(offsets)) == 0)
    is_asked = (is_inside & jnp.any(offsets != 0, axis=1)) | is_first
    is_asked &= old.status == int(Status.RUNNING)
    share = budget // jnp.maximum(jnp.sum(is_asked, dtype=jnp.int32), 1)

    def refit(offset: Vector, is_asked: Flag) -> tuple[Refit, Scalar]:
        x = old.best.x.at[np.array(problem.request.integers)].add(jnp.where(is_asked, offset, 0))
        part, budget, spent = problem.holding_integers(x), jnp.where(is_asked, share, 0), 0
        if part.size:  # A neighbour counts as a wall only once a value has been sought for it.
            sides = jnp.diag(jnp.where(jnp.isnan(step), FIRST_STEP, step))[np.array(part.kept)]
            starts = problem.box.clip(jnp.vstack([x, sidesteps(x, sides)]))
            most = jnp.where(old.plan.phase == AXES, budget // 2, 0)
            x, _, _, spent = problem.lowest_of(starts, 1, most)
        found = problem.solved(part, Attempt(x, step, budget - spent), falls_back)
        status = first_match((is_asked & (share == 0), Status.MAX_EVALS), default=found.status)
        return found._replace(status=status, nfev=found.nfev + spent), problem.violation(found.x)

    refits, violations = jax.vmap(refit)(offsets, is_asked)
    return refits, jnp.where(is_asked, violations, jnp.inf), is_asked


def _told(
    problem: Problem, old: _State, refits: Refit, violations: Array, is_asked: Array
) -> _State:
    plan, has_value = old.plan, jnp.minimum(old.best.fun, jnp.min(refits.fun)) < jnp.inf
    values, level = select(has_value, (refits.fun, old.best.fun), (violations, old.violation))
    slack, k = rounding(finite_or(level, 0)), jnp.argmin(values)
    moves = (values[k] < level) | (plan.phase == FIRST)
    lowest = jax.tree.map(lambda rows: rows[k], (refits, violations))
    best, violation = select(moves, lowest, (old.best, old.violation))

    before = _centre(problem, old.best.x, level)
    now = _centre(problem, best.x, jnp.where(has_value, best.fun, violation))
    forgets = has_value & (old.best.fun == jnp.inf)  # Violations are no values.
    blank = Plan.first(len(now.at), now.at.dtype)
    plan = select(forgets, plan._replace(polled=blank.polled, lowest=blank.lowest), plan)
    new, ends_cycle = following(plan, values, before, now, slack)

    verdict = jnp.where(plan.phase == AXES, _verdict(refits, is_asked, len(now.at)), old.verdict)
    has_moved = moves | (old.has_moved & (plan.phase != AXES))
    is_vast = jnp.any(jnp.abs(now.at) >= largest_integer(now.at.dtype)) & (plan.phase != FIRST)
    status = first_match(
        (jnp.any(is_asked & (refits.status == int(Status.MAX_EVALS))), Status.MAX_EVALS),
        ((best.fun == -jnp.inf) | (best.status == int(Status.UNBOUNDED)), Status.UNBOUNDED),
        (is_vast, Status.PRECISION_LIMIT),
        (ends_cycle & ~has_moved, verdict),
        default=Status.RUNNING,
    )
    nfev = old.nfev + jnp.sum(refits.nfev, dtype=jnp.int32)
    return _State(new, best, violation, has_moved, verdict, status, nfev)


def _verdict(refits: Refit, is_asked: Array, d: int) -> Count:
    """A neighbour whose refit did not converge may be lower than it seems."""
    is_open = (is_asked & ~refits.converged & ~refits.is_wall)[: 2 * d]
    return first_match(
        (jnp.any(is_open & refits.is_uncertified[: 2 * d]), Status.UNCERTIFIED),
        (jnp.any(is_open), refits.status[jnp.argmax(is_open)]),
        default=Status.CONVERGED,
    )
