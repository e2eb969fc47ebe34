"""The search goes round three kinds of block, until a whole cycle finds nothing lower.

AXES     the neighbours, and pairs of them
TRIALS   the lowest integer points of the quadratic through those
LATTICE  polls of a pattern search, for long distances and for valleys that the quadratic misses
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._codes import Status
from ..._geometry.precision import FIRST_STEP, rounding
from ..._inputs.integers import largest_integer
from ..._trees import first_match, repeat_while, select, update_if
from ..._types import Count, Flag, Scalar, Vector
from ..refits import Attempt, Problem, Refit, own_attempt, side_by_side
from . import stencil
from .lattice import Lattice, adapted
from .model import axis_steps, lowest_offsets

FIRST, AXES, TRIALS, LATTICE = range(4)

_TRIALS = 128  # At most. Away from a quadratic, the lowest point is seldom the model's first.
_REACH = 256.0  # How far a step may go beyond an integer's own size, without a gain to lead it on.
_MOST_TURNS = 4  # Of the lattice's basis, for each integer, since the latest gain.
_LAST_RUN = 4  # The run that gives the result keeps one part in so many of the budget.


class Search(NamedTuple):
    attempt: Attempt
    """For the last run, at the best point."""
    status: Count
    nfev: Count


class Pending(NamedTuple):
    is_due: Flag


class _State(NamedTuple):
    phase: Count
    offsets: Float[Array, "points d"]
    centre: Refit
    violation: Scalar
    """The centre's. Until a point has a value, it is what the search lowers."""
    lattice: Lattice
    turns: Count
    has_moved: Flag
    verdict: Count
    """What the latest refits of the centre's neighbours can vouch for."""
    status: Count
    nfev: Count


def block_size(d: int) -> int:
    return max(stencil.size(d), min(3**d, _TRIALS))


def searched(
    problem: Problem,
    attempt: Attempt | None,
    falls_back: bool,
    earlier: tuple[Search, Pending] | None,
) -> tuple[Search, Pending | None]:
    attempt, falls_back = (
        attempt or own_attempt(problem.request),
        falls_back and problem.may_fall_back,
    )
    if earlier is not None:
        old, is_due = earlier[0], earlier[1].is_due
        attempt = old.attempt._replace(budget=jnp.where(is_due, old.attempt.budget, 0))
    search = functools.partial(_search, falls_back)
    found = side_by_side(search, block_size(len(problem.request.integers)))(problem, attempt)
    if earlier is not None:
        return select(
            earlier[1].is_due, found._replace(nfev=earlier[0].nfev + found.nfev), earlier[0]
        ), None
    is_due = found.status == int(Status.UNCERTIFIED)
    return found, Pending(is_due) if problem.may_fall_back and not falls_back else None


def _search(falls_back: bool, problem: Problem, attempt: Attempt) -> Search:
    d, x, zero = len(problem.request.integers), attempt.x, jnp.int32(0)
    inf, budget = jnp.full_like(x[0], jnp.inf), attempt.budget - 1 - attempt.budget // _LAST_RUN
    step = jnp.where(jnp.isnan(attempt.step) & (x != 0), FIRST_STEP * x, attempt.step)
    first = _State(
        phase=jnp.int32(FIRST),
        offsets=jnp.zeros((block_size(d), d), x.dtype),
        centre=Refit(x, inf, zero, zero),
        violation=inf,
        lattice=Lattice.of(jnp.eye(d, dtype=x.dtype)),
        turns=zero,
        has_moved=jnp.asarray(False),
        verdict=zero,
        status=first_match((budget > 0, Status.RUNNING), default=Status.MAX_EVALS),
        nfev=zero,
    )

    def turn(old: _State) -> _State:
        return _told(problem, old, *_refits(problem, old, step, budget - old.nfev, falls_back))

    last = repeat_while(
        lambda old: old.status == int(Status.RUNNING), turn, first, (problem, attempt)
    )
    return Search(Attempt(last.centre.x, step, attempt.budget - last.nfev), last.status, last.nfev)


def _room(problem: Problem, x: Vector) -> tuple[Vector, Vector, Vector]:
    """The integers, and their bounds as offsets."""
    positions, limit = np.array(problem.request.integers), largest_integer(x.dtype)
    low, high = (jnp.clip(corner, -limit, limit) - x for corner in problem.box.corners)
    return x[positions], low[positions], high[positions]


def _refits(
    problem: Problem, old: _State, step: Vector, budget: Count, falls_back: bool
) -> tuple[Refit, Array, Array]:
    """Also each point's violation, and which of them were asked for."""
    (_, low, high), offsets = _room(problem, old.centre.x), old.offsets
    is_inside = jnp.all((offsets >= low[None]) & (offsets <= high[None]), axis=1)
    is_first = (old.phase == FIRST) & (jnp.arange(len(offsets)) == 0)
    is_asked = (is_inside & jnp.any(offsets != 0, axis=1)) | is_first
    is_asked &= old.status == int(Status.RUNNING)
    share = budget // jnp.maximum(jnp.sum(is_asked, dtype=jnp.int32), 1)

    def refit(offset: Vector, is_asked: Flag) -> tuple[Refit, Scalar]:
        x = old.centre.x.at[np.array(problem.request.integers)].add(jnp.where(is_asked, offset, 0))
        attempt = Attempt(x, step, jnp.where(is_asked, share, 0))
        found = problem.solved(problem.holding_integers(x), attempt, falls_back)
        status = first_match((is_asked & (share == 0), Status.MAX_EVALS), default=found.status)
        return found._replace(status=status), problem.violation(found.x)

    refits, violations = jax.vmap(refit)(offsets, is_asked)
    return refits, jnp.where(is_asked, violations, jnp.inf), is_asked


def _told(
    problem: Problem, old: _State, refits: Refit, violations: Array, is_asked: Array
) -> _State:
    centre, d, phase = old.centre, old.offsets.shape[1], old.phase
    values = jnp.where(jnp.any(old.offsets != 0, axis=1) | is_asked, refits.fun, centre.fun)
    has_value = jnp.minimum(centre.fun, jnp.min(values)) < jnp.inf
    values, level = select(has_value, (values, centre.fun), (violations, old.violation))
    slack, best = rounding(jnp.where(level < jnp.inf, level, 0)), jnp.argmin(values)
    moves = (values[best] < level - slack) | (phase == FIRST)
    lowest = jax.tree.map(lambda rows: rows[best], (refits, violations))
    centre, violation = select(moves, lowest, (centre, old.violation))

    reading = stencil.read(values - level, d)
    before, (own, low, high) = _room(problem, old.centre.x), _room(problem, centre.x)
    reach = jnp.abs(own) + _REACH
    lattice, is_spent = adapted(old.lattice, reading, slack, reach)
    is_turned = jnp.any(lattice.basis != old.lattice.basis)
    turns = jnp.where(moves, 0, old.turns + (is_turned & (phase == LATTICE)))
    ends_cycle = (phase == LATTICE) & ~moves & (is_spent | (turns >= _MOST_TURNS * d))
    lattice = select(phase == LATTICE, lattice, Lattice.of(old.lattice.basis))
    following = first_match((ends_cycle, AXES), default=jnp.minimum(phase + 1, LATTICE))

    def trials() -> Array:
        near = jnp.maximum(before[1], -10 * reach), jnp.minimum(before[2], 10 * reach)
        return _padded(lowest_offsets(reading, *near, len(values)) + (before[0] - own)[None])

    axes = jnp.eye(d, dtype=own.dtype), axis_steps(low, high)
    polled = stencil.offsets(*select(following == AXES, axes, (lattice.basis, lattice.steps)))
    offsets = update_if(following == TRIALS, trials, _padded(polled))

    verdict = jnp.where(phase == AXES, _verdict(refits, is_asked, d), old.verdict)
    has_moved = (old.has_moved & (phase != AXES)) | (moves & (phase != FIRST))
    status = first_match(
        (jnp.any(is_asked & (refits.status == int(Status.MAX_EVALS))), Status.MAX_EVALS),
        ((centre.fun == -jnp.inf) | (centre.status == int(Status.UNBOUNDED)), Status.UNBOUNDED),
        (jnp.any(jnp.abs(own) >= largest_integer(own.dtype) / 2) & moves, Status.UNBOUNDED),
        (ends_cycle & ~has_moved, verdict),
        default=Status.RUNNING,
    )
    nfev = old.nfev + jnp.sum(refits.nfev, dtype=jnp.int32)
    return _State(
        following, offsets, centre, violation, lattice, turns, has_moved, verdict, status, nfev
    )


def _verdict(refits: Refit, is_asked: Array, d: int) -> Count:
    """A neighbour whose refit did not converge may be lower than it seems."""
    is_open = (is_asked & ~refits.converged & ~refits.is_wall)[: 2 * d]
    return first_match(
        (jnp.any(is_open & refits.is_uncertified[: 2 * d]), Status.UNCERTIFIED),
        (jnp.any(is_open), refits.status[jnp.argmax(is_open)]),
        default=Status.CONVERGED,
    )


def _padded(offsets: Array) -> Array:
    return jnp.pad(offsets, ((0, block_size(offsets.shape[1]) - len(offsets)), (0, 0)))
