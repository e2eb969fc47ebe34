"""Levenberg-Marquardt for the shared parameters, and a poll that tests where it ends.

A trial or a poll is first made with the own parameters where the linear model puts them. Only if
that fails is it made again with the curves refitted.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._codes import Status
from .._geometry.damping import FIRST_RADIUS, next_radius
from .._geometry.runs import diagonal, finite_or
from .._solve.solution import Solution
from .._solve.uncertainty.estimate import is_free
from .._trees import conform, first_match, repeat_while, select, switch, update_if
from .._types import Count, Flag, Scalar, Vector
from .model import conjugate_sides, is_singular, rise_to, step_from
from .point import Point, blank, fitted, followed, linearised
from .problem import Problem

STEP = 0
AFRESH = 1  # When the steps end, from the user's start. Early turns may have misled a curve.
ONWARD = 2  # From where they are, if that left some higher. So each has passed the check.
POLL = 3

_MOST_STEPS, _MOST_FAILURES = 100, 8
_FINE = 1e-4  # The gain of a hundredth of a standard error. A smooth sum's model holds that far.
_STRETCH, _MOST_STRETCH = 10.0, 1e12  # Of a side from a bound, until it shows a change.
_OFF_SQUARE = 3.0  # How far a poll's rise may be from the model's.


class Search(NamedTuple):
    best: Point
    trial: Vector
    refits: Flag
    starts: Float[Array, "curves whole"]
    """For the fits at `trial`, if it `refits`."""
    status: Count
    phase: Count
    polls: Count
    steps: Count
    failures: Count
    """Since a gain that could be measured."""
    stretch: Scalar
    """Of the poll's side."""
    radius: Scalar
    length: Scalar
    gain: Scalar
    """Those of the step to `trial`."""
    nfev: Array

    @property
    def running(self) -> Flag:
        return self.status == int(Status.RUNNING)


def begun(problem: Problem, fits: Solution) -> Search:
    """Given fits of the right shapes, before any have been told."""
    best, zero = blank(problem, fits), jnp.int32(0)
    counters = zero + int(Status.RUNNING), zero + STEP, zero, zero, zero
    nought = jnp.zeros((), best.x.dtype)
    sizes = nought + 1, nought + FIRST_RADIUS, nought, nought + jnp.inf
    return Search(best, best.shared, zero == 0, problem.starts, *counters, *sizes, best.fits.nfev)


def resumed(problem: Problem, search: Search) -> Search:
    """From its best point, as if it had begun there."""
    best, phase = search.best, jnp.int32(ONWARD)
    starts = problem.starts_at(best.shared, best.x, best.counts)
    fresh = begun(problem, best.fits)
    return fresh._replace(
        best=best, trial=best.shared, starts=starts, phase=phase, nfev=search.nfev
    )


def told(problem: Problem, search: Search, fits: Solution) -> Search:
    """Given the fits from `search.starts`, go on until more are needed."""

    def turn(carry: tuple[Search, Flag]) -> tuple[Search, Flag]:
        old = carry[0]
        ways = [
            lambda: followed(problem, old.best, old.trial),
            lambda: fitted(problem, old.best, old.trial, fits),
        ]
        rough = switch(old.refits, ways, old.best)
        point = update_if(
            old.refits | (old.phase == STEP), lambda: linearised(problem, rough), rough
        )
        new = conform(_judged(problem, old, point), old)
        return new, new.running & ~new.refits

    search, _ = repeat_while(
        lambda carry: carry[1], turn, (search, search.running), (problem, fits)
    )
    goes_on = search.best.counts & (search.phase != AFRESH)
    return search._replace(starts=problem.starts_at(search.trial, search.best.x, goes_on))


def _judged(problem: Problem, search: Search, new: Point) -> Search:
    old, phase, refitted = search.best, search.phase, search.refits
    slack, rise = old.slack, old.rise_to(new, old.counts)
    passes, is_short, is_lower = ((phase == POLL) & flag for flag in _polled(problem, search, new))
    moves = is_lower | (phase == ONWARD) | ((phase == STEP) & (rise <= slack))
    fails = ~moves & jnp.where(phase == POLL, ~passes & ~is_short, phase == STEP)

    is_as_low = ~(new.shares.value > old.shares.value + old.least_gains)
    best = new.where(
        moves | ((phase == AFRESH) & is_as_low), old, select(moves, new.shared, old.shared)
    )
    # A gain that rounding hides is taken to be as promised.
    is_hidden = moves & (search.gain <= slack)
    radius = next_radius(
        search.radius, search.length, search.gain, jnp.where(is_hidden, search.gain, -rise)
    )
    stepped = (phase == STEP) & (search.steps > 0)
    updated = search._replace(
        best=best,
        steps=search.steps + ((phase != POLL) | moves),
        failures=jnp.where(stepped & moves & ~is_hidden, 0, search.failures + fails),
        radius=jnp.where(stepped, radius, search.radius),
        polls=jnp.where((phase == POLL) & ~moves, search.polls + ~is_short, 0),
        stretch=jnp.where(is_short, _STRETCH * search.stretch, 1),
    )
    planned = _planned(problem, updated, (phase == STEP) | is_lower, fails & (phase == POLL))
    planned = select(fails & ~refitted, search._replace(refits=~refitted), conform(planned, search))
    return planned._replace(nfev=search.nfev + new.shares.evaluations)


def _polled(problem: Problem, search: Search, new: Point) -> tuple[Flag, Flag, Flag]:
    """Whether the poll has passed, was too short to tell, or has found a lower point."""
    old, slack, place = search.best, search.best.slack, problem.place(search.best.shared)
    # The model speaks for the curves that have not settled.
    settled = old.is_settled & (new.is_settled | ~new.counts | ~search.refits)
    surprise = old.rise_to(new, settled) - rise_to(old.total(settled), place, new.shared)
    total = old.total(old.counts)
    expected = rise_to(total, place, new.shared)
    bend = rise_to(total._replace(slopes=0 * total.slopes), place, new.shared)
    is_square = (bend + surprise + slack > bend / _OFF_SQUARE) & (
        bend + surprise - slack < _OFF_SQUARE * bend
    )

    # From a bound any rise will do, but the model may be far off, as for counts of zero.
    is_held, rise = ~is_free(old.shared, place.region)[search.polls // 2], expected + surprise
    has_room = (search.polls % 2 == 0) & jnp.any(new.shared != old.shared)
    passes = jnp.where(is_held, rise > jnp.where(has_room, slack, -slack), is_square)
    is_short = is_held & ~passes & (rise >= -slack) & (search.stretch < _MOST_STRETCH)
    return passes, is_short, search.refits & ~passes & (rise < -slack)


def _planned(problem: Problem, search: Search, has_stepped: Flag, is_rough: Flag) -> Search:
    best = search.best
    total, place = best.total(best.counts), problem.place(best.shared)
    trial, length = step_from(total, place, search.radius)
    gain = -rise_to(total, place, trial)
    # The pull of a curve that has not settled is known only roughly.
    pulls = finite_or(best.shares.slopes**2 / diagonal(total.gram)[None], 0)
    hidden = best.slack + jnp.sum(jnp.where((best.counts & ~best.is_settled)[:, None], pulls, 0))
    is_small = (gain <= best.least_gain) | ((gain <= hidden) & (gain > search.gain / 2))
    is_cut_short = (length > search.radius / 2) & (gain > 0)
    is_fine = is_small | (gain < _FINE * best.variance)
    is_rough |= is_fine & is_cut_short & (search.failures > 0)
    is_rough |= search.failures >= _MOST_FAILURES
    phase = first_match(
        ((~is_small | is_cut_short) & (search.polls == 0) & (search.stretch == 1), STEP),
        (has_stepped, AFRESH),
        (~jnp.all(best.is_fitted), ONWARD),
        default=POLL,
    )
    sides, is_open = conjugate_sides(problem, best), (phase == POLL) & is_singular(problem, best)
    is_rough |= is_open & best.is_at_kink
    sign = (1 - 2 * (search.polls % 2)).astype(sides.dtype)
    side = sides[search.polls // 2] * jnp.where(phase == POLL, sign * search.stretch, 0)
    trial = jnp.where(phase == STEP, trial, place.region.clip(place.x + side))
    status = first_match(
        (~jnp.any(best.counts), Status.NO_FINITE_VALUE),
        (is_rough | (search.steps >= _MOST_STEPS), Status.UNCERTIFIED),
        (is_open, Status.STAGNATED),
        ((phase == POLL) & (search.polls >= 2 * len(sides)), Status.CONVERGED),
        default=Status.RUNNING,
    )
    # Whatever the ending, the results must be those of fits.
    is_early = (status != int(Status.RUNNING)) & ~jnp.all(best.is_fitted)
    phase, trial = select(is_early, (jnp.int32(ONWARD), place.x), (phase, trial))
    status = jnp.where(is_early, int(Status.RUNNING), status)
    refits = (phase == AFRESH) | (phase == ONWARD)
    return search._replace(
        trial=trial, refits=refits, status=status, phase=phase, length=length, gain=gain
    )
