"""Giving the searches their turns between the core's steps.

Whatever a search proposes, it is put on the grid and inside the region here, and only the core's
own plan can end the run as a success.
"""

import dataclasses
import functools
import itertools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..._codes import Status, Step
from ..._geometry.precision import is_vast, magnitude
from ..._geometry.quadratic import Archive
from ..._trees import first_match, replace, select, switch, update_if, vary, varying_axes
from ..._types import Count, Flag, Scalar, Vertices
from .. import walk as moves
from ..base import Estimate, Plan, plan_if
from ..walk import Walk
from . import blocks, paper
from .searches.base import GIVE_UP, HAND_BACK, PROPOSE, REST, AbstractSearch, Move, View


class Seat(eqx.Module):
    search: AbstractSearch
    action: Count
    """Its latest action while it has the turn, and otherwise REST."""
    wait: Count
    """How many classic iterations it had left to wait when they last set off."""


class Memory(eqx.Module):
    core: paper.Memory
    seats: tuple[Seat, ...] = ()


@dataclasses.dataclass(frozen=True)
class Turns:
    """A core and its searches. Without searches, this adds nothing to the compiled program."""

    core: paper.Algorithm2[Any]

    def start(self, simplex: Vertices, kinds: list[type[AbstractSearch]]) -> tuple[Walk, Memory]:
        walk, own = self.core.start(simplex)
        x = simplex[0]
        if not kinds:
            return walk, Memory(own)
        n, zero = x.size, jnp.int32(0)
        searches = [kind.fresh(x, self.core.region) for kind in kinds]
        seats = tuple(Seat(s, jnp.int32(REST), jnp.int32(s.first_patience(n))) for s in searches)
        archives = {s.name: Archive.empty(s.archive_size(n), x) for s in kinds if s.archive_size(n)}
        rows = max(kind.block_size(n) for kind in kinds)
        points = jnp.zeros((rows, n), x.dtype)
        log = blocks.Log(points, zero, points[:, 0], zero, zero, archives)
        iterations_left = jnp.minimum(walk.iterations_left, _least_wait(seats))
        return replace(walk, log=log, iterations_left=iterations_left), Memory(own, seats)

    def tell(self, walk: Walk, memory: Memory, value: Scalar) -> Walk:
        if not memory.seats:
            return self.core.tell(walk, memory.core, value)
        walk = blocks.logged(walk, value)
        ways = [lambda: self.core.tell(walk, memory.core, value), lambda: blocks.tell(walk, value)]
        return switch(walk.log.is_in_block, ways, walk)

    def plan_if(self, due: Flag, walk: Walk, memory: Memory, small: Flag) -> Plan:
        """Code compiles again for each branch around it, so these branches follow one another."""
        if not memory.seats:
            plan = plan_if(due, lambda: self.core.plan(walk, memory.core, small), walk, memory.core)
            return plan._replace(memory=Memory(plan.memory))

        # A better point from a search undoes the core's decision to end.
        memory = _reopened(memory, due & paper.descended(walk, memory.core))
        paused = due & self.core.is_classic(memory.core) & walk.ended & (walk.iterations_left == 0)
        memory = select(paused, _after_pause(memory), memory)
        taker = jnp.where(due, self._taker(walk, memory, small), -1)
        cores_turn = due & (taker < 0) & (small | ~paused) & ~_is_ending(memory)
        walk, memory = update_if(
            cores_turn, lambda: self._core_plan(walk, memory, small), (walk, memory)
        )
        taker = jnp.where(cores_turn & _is_ending(memory), self._taker(walk, memory, small), taker)

        verdict = self.core.verdict(memory.core, small)
        status = first_match((due & _is_ending(memory), verdict), default=Status.RUNNING)
        planned = Plan(walk, memory, status, Estimate.none(walk.last_value))
        asks = due & ((taker >= 0) | ~cores_turn)
        searches, move = self._turn(planned, taker, small)
        seats = tuple(replace(s, search=new) for s, new in zip(memory.seats, searches, strict=True))
        planned = planned._replace(memory=replace(memory, seats=seats))
        return update_if(asks, lambda: self._carry_out(planned, taker, move), planned)

    def _core_plan(self, walk: Walk, memory: Memory, small: Flag) -> tuple[Walk, Memory]:
        walk, own, *_ = self.core.plan(walk, memory.core, small)
        seats = tuple(_rested(seat.search, walk) for seat in memory.seats)
        walk = replace(walk, iterations_left=jnp.minimum(walk.iterations_left, _least_wait(seats)))
        return walk, replace(memory, core=own, seats=seats)

    def _carry_out(self, planned: Plan, taker: Count, move: Move) -> Plan:
        """The move of `taker`. If that is -1, all rest."""
        walk, memory, x = planned.walk, planned.memory, planned.walk.best
        seats = tuple(
            _after_turn(seat, move, taker == k, taker < 0, walk)
            for k, seat in enumerate(memory.seats)
        )
        place = self.core.placer(memory.core)

        def placed(points: Array) -> Array:
            # A point that is not finite ends the run as unbounded, which only a vast x can mean.
            points = jnp.where(jnp.isfinite(points) | is_vast(x)[None], points, x[None])
            return self.core.placed_around(x, points, memory.core)

        action, points = jnp.asarray(move.action), placed(move.points)
        sides = self.core.region.point_inward(x, move.sides)
        actions = [
            lambda: moves.reflect(walk, self.core.settings.reflect, place, _least_wait(seats)),
            lambda: moves.probe(walk, points[0], move.step, 0),
            lambda: moves.fill(walk, placed(x[None] + sides), Step.RESTART),
        ]
        branch = first_match((action == PROPOSE, 1), (action == HAND_BACK, 2), default=0)
        walk = switch(branch, actions, walk)
        size = jnp.where(action == PROPOSE, move.size, 0)
        status = first_match(
            (action == REST, planned.status),
            ((action == GIVE_UP) & move.noisy, Status.NOISE_LIMIT),
            (action == GIVE_UP, Status.STAGNATED),
            default=Status.RUNNING,
        )
        memory = _reopened(Memory(memory.core, seats), action == HAND_BACK)
        log = replace(walk.log, points=points, size=size, told=0)
        return Plan(replace(walk, log=log), memory, status, move.estimate)

    def _turn(self, planned: Plan, taker: Count, small: Flag) -> tuple[list[AbstractSearch], Move]:
        walk, memory = planned.walk, planned.memory
        searches, points = [seat.search for seat in memory.seats], walk.log.points
        no_sides, no = jnp.zeros_like(walk.simplex[1:]), jnp.asarray(False)
        rest = Move(jnp.int32(REST), walk.step, points, no_sides, walk.log.size)
        rest = vary(rest._replace(estimate=planned.estimate, noisy=no), varying_axes(walk))

        def take(k: int) -> tuple[list[AbstractSearch], Move]:
            search, move = searches[k].take_turn(self._view(walk, memory, memory.seats[k], small))
            return [*searches[:k], search, *searches[k + 1 :]], _completed(move, rest)

        branches = [functools.partial(take, k) for k in range(len(searches))]
        return switch(taker + 1, [lambda: (searches, rest), *branches], (searches, rest))

    def _taker(self, walk: Walk, memory: Memory, small: Flag) -> Count:
        """Whose turn it is, or -1. A search that has the turn may keep it."""
        seats = memory.seats
        wants = [seat.search.wants_turn(self._view(walk, memory, seat, small)) for seat in seats]
        keeps = [(wants[k] & (seat.action != REST), k) for k, seat in enumerate(seats)]
        busy = ~(self.core.is_classic(memory.core) | _is_ending(memory))
        return first_match((busy, -1), *keeps, *zip(wants, itertools.count()), default=-1)

    def _view(self, walk: Walk, memory: Memory, seat: Seat, small: Flag) -> View:
        rows = seat.search.block_size(walk.trial.size)
        return View(
            x=walk.best,
            value=walk.values[0],
            size=magnitude(walk.best, self.core.region.step),
            ranking=walk.ranking,
            region=self.core.region,
            place=self.core.placer(memory.core),
            archive=walk.log.archives.get(seat.search.name),
            previous=seat.action,
            points=walk.log.points[:rows],
            values=jnp.where(
                jnp.arange(rows, dtype=jnp.int32) < walk.log.told, walk.log.values[:rows], jnp.inf
            ),
            evaluations=walk.log.evaluations,
            due=seat.wait == 0,
            small=small,
            ending=_is_ending(memory),
            findings=self.core.findings(memory.core),
        )


def _is_ending(memory: Memory) -> Flag:
    return memory.core.stage == paper.DONE


def _reopened(memory: Memory, reopens: Flag) -> Memory:
    stage = jnp.where(_is_ending(memory) & reopens, paper.CLASSIC, memory.core.stage)
    return replace(memory, core=replace(memory.core, stage=stage))


def _least_wait(seats: tuple[Seat, ...]) -> Count:
    """Until the next plan. A search that was due and lost to another waits one iteration."""
    return jnp.maximum(functools.reduce(jnp.minimum, [seat.wait for seat in seats]), 1)


def _after_pause(memory: Memory) -> Memory:
    """Count off the classic iterations just made. While a search has the turn there are none."""
    held = functools.reduce(jnp.logical_or, [seat.action != REST for seat in memory.seats])
    made = jnp.where(held, 0, _least_wait(memory.seats))
    seats = tuple(replace(seat, wait=jnp.maximum(seat.wait - made, 0)) for seat in memory.seats)
    return replace(memory, seats=seats)


def _rested(search: AbstractSearch, walk: Walk) -> Seat:
    return Seat(search, jnp.int32(REST), jnp.int32(search.patience(walk.trial.size)))


def _after_turn(seat: Seat, move: Move, took: Flag, nobody_took: Flag, walk: Walk) -> Seat:
    """A search waits afresh after its turn, or after it was due and passed."""
    waits_afresh = took | (nobody_took & (seat.wait == 0))
    wait = jnp.where(waits_afresh, _rested(seat.search, walk).wait, seat.wait)
    return Seat(seat.search, jnp.where(took, move.action, REST), wait)


def _completed(move: Move, blank: Move) -> Move:
    """With an estimate and all the block's rows, so that every search's move has one type."""
    given = len(move.points)
    return move._replace(
        points=jnp.concatenate([move.points, blank.points[given:]]),
        size=jnp.clip(move.size, 1, given),
        estimate=move.estimate or blank.estimate,
    )
