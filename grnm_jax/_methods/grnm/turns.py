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
from jaxtyping import Array, Float

from ..._codes import Status, Step
from ..._geometry.archive import Archive
from ..._geometry.precision import magnitude
from ..._geometry.vertices import row, with_row
from ..._trees import first_match, replace, select, switch, update_if, vary, varying_axes
from ..._types import Count, Flag, Scalar, Vertices
from .. import walk as moves
from ..base import Estimate, Plan
from ..walk import Walk
from . import paper
from .searches.base import GIVE_UP, HAND_BACK, PROPOSE, REST, AbstractSearch, Move, View


class Seat(eqx.Module):
    search: AbstractSearch
    action: Count
    """Its latest action while it has the turn, and otherwise REST."""
    wait: Count
    """How many classic iterations it had left to wait when they last set off."""


class Block(eqx.Module):
    """The points that a search has proposed, already placed. Rows from `size` on are unused."""

    points: Float[Array, "block n"]
    size: Count


class Log(eqx.Module):
    """The searches' part of the walk: all that an evaluation changes."""

    values: Float[Array, " block"]
    told: Count
    evaluations: Count
    archives: dict[str, Archive]


class Memory(eqx.Module):
    core: paper.Memory
    seats: tuple[Seat, ...] = ()
    block: Block | None = None


@dataclasses.dataclass(frozen=True)
class Turns:
    """A core and its searches. Without searches, this adds nothing to the compiled program."""

    core: paper.Algorithm2[Any]

    def start(self, simplex: Vertices, kinds: list[type[AbstractSearch]]) -> tuple[Walk, Memory]:
        walk, own = self.core.start(simplex)
        if not kinds:
            return walk, Memory(own)
        x, n, zero = simplex[0], simplex.shape[1], jnp.int32(0)
        searches = [kind.fresh(x, self.core.region) for kind in kinds]
        seats = tuple(Seat(s, jnp.int32(REST), jnp.int32(s.first_patience(n))) for s in searches)
        archives = {s.name: Archive.empty(s.archive_size(n), x) for s in kinds if s.archive_size(n)}
        rows = max(kind.block_size(n) for kind in kinds)
        log = Log(jnp.zeros(rows, x.dtype), zero, zero, archives)
        block = Block(jnp.zeros((rows, n), x.dtype), zero)
        return replace(walk, log=log, leash=_least_wait(seats)), Memory(own, seats, block)

    def tell(self, walk: Walk, memory: Memory, value: Scalar) -> Walk:
        new, block = self.core.tell(walk, memory.core, value), memory.block
        if block is None:
            return new
        log: Log = walk.log
        archives = {name: archive.add(walk.trial, value) for name, archive in log.archives.items()}
        new = replace(new, log=replace(log, evaluations=log.evaluations + 1, archives=archives))

        def go_on() -> Walk:
            values, told = with_row(log.values, log.told, value), log.told + 1
            # A block is one iteration, which ends with its last point.
            point = row(block.points, jnp.minimum(told, len(values) - 1))
            probing = replace(moves.probe(new, point, walk.step, walk.victim), ended=False)
            return replace(
                select(told < block.size, probing, new),
                log=replace(new.log, values=values, told=told),
            )

        return update_if(log.told < block.size, go_on, new)

    def plan(self, walk: Walk, memory: Memory, small: Flag) -> Plan:
        if not memory.seats:
            walk, own, status, _ = self.core.plan(walk, memory.core, small)
            return Plan(walk, Memory(own), status)

        # A better point from a search undoes the core's decision to end.
        memory = _reopened(memory, paper.descended(walk, memory.core))
        paused = self.core.is_classic(memory.core) & walk.ended & (walk.leash == 0)
        memory = select(paused, _after_pause(memory), memory)
        taker = self._taker(walk, memory, small)
        cores_turn = (taker < 0) & (small | ~paused) & ~_is_ending(memory)
        walk, memory = update_if(
            cores_turn, lambda: self._core_plan(walk, memory, small), (walk, memory)
        )
        taker = jnp.where(cores_turn & _is_ending(memory), self._taker(walk, memory, small), taker)

        _, verdict = self.core.ending(walk, memory.core, small)
        status = first_match((_is_ending(memory), verdict), default=Status.RUNNING)
        planned = Plan(walk, memory, status, Estimate.none(walk.last_value))
        asks = (taker >= 0) | ~cores_turn
        return update_if(asks, lambda: self._search_plan(planned, taker, small), planned)

    def _core_plan(self, walk: Walk, memory: Memory, small: Flag) -> tuple[Walk, Memory]:
        walk, own, *_ = self.core.plan(walk, memory.core, small)
        seats = tuple(_rested(seat.search, walk) for seat in memory.seats)
        walk = replace(walk, leash=jnp.minimum(walk.leash, _least_wait(seats)))
        return walk, replace(memory, core=own, seats=seats)

    def _search_plan(self, planned: Plan, taker: Count, small: Flag) -> Plan:
        """Give `taker` its turn and carry out its move. If it is -1, all rest."""
        walk, memory, x = planned.walk, planned.memory, planned.walk.best
        searches, move = self._turn(planned, taker, small)
        seats = tuple(
            _after_turn(replace(seat, search=search), move, taker == k, taker < 0, walk)
            for k, (seat, search) in enumerate(zip(memory.seats, searches, strict=True))
        )
        place = self.core.placer(memory.core)

        def placed(points: Array) -> Array:
            # A point that is not finite ends the run as unbounded, which only a vast x can mean.
            vast = jnp.abs(x) > jnp.finfo(x.dtype).max / 1e3
            points = jnp.where(jnp.isfinite(points) | vast[None], points, x[None])
            # The best point may lie off the present grid, and a repeat must be exact.
            return jnp.where(jnp.all(points == x[None], axis=1)[:, None], points, place(points))

        points = placed(move.points)
        actions = [
            lambda: moves.reflect(walk, self.core.settings.reflect, place, _least_wait(seats)),
            lambda: moves.probe(walk, points[0], move.step, jnp.where(move.only_looks, -1, 0)),
            lambda: moves.fill(
                walk, placed(x[None] + self.core.region.point_inward(x, move.sides)), Step.RESTART
            ),
        ]
        action = jnp.asarray(move.action)
        walk = switch(jnp.where(action == GIVE_UP, REST, action), actions, walk)
        block = Block(points, jnp.where(action == PROPOSE, move.size, 0))
        status = first_match(
            (action == REST, planned.status),
            ((action == GIVE_UP) & move.noisy, Status.NOISE_LIMIT),
            (action == GIVE_UP, Status.STAGNATED),
            default=Status.RUNNING,
        )
        memory = _reopened(Memory(memory.core, seats, block), action == HAND_BACK)
        return Plan(replace(walk, log=replace(walk.log, told=0)), memory, status, move.estimate)

    def _turn(self, planned: Plan, taker: Count, small: Flag) -> tuple[list[AbstractSearch], Move]:
        walk, memory = planned.walk, planned.memory
        searches, points = [seat.search for seat in memory.seats], memory.block.points
        no_sides, no = jnp.zeros_like(walk.simplex[1:]), jnp.asarray(False)
        rest = Move(jnp.int32(REST), walk.step, points, no_sides, memory.block.size)
        rest = rest._replace(only_looks=no, estimate=planned.estimate, noisy=no)
        rest = vary(rest, varying_axes(walk))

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
        assert memory.block is not None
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
            points=memory.block.points[:rows],
            values=jnp.where(
                jnp.arange(rows, dtype=jnp.int32) < walk.log.told, walk.log.values[:rows], jnp.inf
            ),
            evaluations=walk.log.evaluations,
            due=seat.wait == 0,
            stalled=~walk.ended,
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
    """The walk's leash. A search that was due and lost to another is asked after one iteration."""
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
