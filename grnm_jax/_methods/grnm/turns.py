"""Giving the searches their turns between the core's steps.

Whatever a search proposes, it is put on the grid and inside the region here, and only the core's
own plan can end the run.
"""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._codes import Status, Step
from ..._geometry.archive import Archive
from ..._geometry.vertices import row, with_row
from ..._trees import first_match, replace, select, switch, update_if
from ..._types import Count, Flag, Scalar, Vertices
from .. import walk as moves
from ..base import Plan
from ..walk import Walk
from . import paper
from .searches.base import PROPOSE, REST, AbstractSearch, Move, View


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
        log = Log(jnp.zeros(rows, x.dtype), zero, archives)
        block = Block(jnp.zeros((rows, n), x.dtype), zero)
        return replace(walk, log=log, leash=_least_wait(seats)), Memory(own, seats, block)

    def tell(self, walk: Walk, memory: Memory, value: Scalar) -> Walk:
        new, block = self.core.tell(walk, memory.core, value), memory.block
        if block is None:
            return new
        log: Log = walk.log
        in_block, last = log.told < block.size, len(log.values) - 1
        slot = jnp.minimum(log.told, last)
        values = with_row(log.values, slot, jnp.where(in_block, value, row(log.values, slot)))
        told = log.told + in_block.astype(jnp.int32)
        archives = {name: archive.add(walk.trial, value) for name, archive in log.archives.items()}
        # A block is one iteration, which ends with its last point.
        next_point = moves.probe(new, row(block.points, jnp.minimum(told, last)), walk.step, 0)
        new = select(told < block.size, replace(next_point, ended=False), new)
        return replace(new, log=Log(values, told, archives))

    def plan(self, walk: Walk, memory: Memory, small: Flag) -> Plan:
        if not memory.seats:
            walk, own, status = self.core.plan(walk, memory.core, small)
            return Plan(walk, Memory(own), status)

        classic = self.core.is_classic(memory.core)
        paused = classic & walk.ended & (walk.leash == 0)
        memory = select(paused, _after_pause(memory), memory)
        taker = jnp.where(classic, self._taker(walk, memory, small, jnp.asarray(False)), -1)
        cores_turn = (taker < 0) & (small | ~paused)
        running = Plan(walk, memory, jnp.int32(Status.RUNNING))
        planned = update_if(cores_turn, lambda: self._core_plan(walk, memory, small), running)

        ending = jnp.asarray(planned.status != int(Status.RUNNING))
        taker = jnp.where(ending, self._taker(planned.walk, planned.memory, small, ending), taker)
        return update_if(
            (taker >= 0) | ~cores_turn,
            lambda: self._search_plan(planned.walk, planned.memory, taker, small, ending),
            planned,
        )

    def _core_plan(self, walk: Walk, memory: Memory, small: Flag) -> Plan:
        walk, own, status = self.core.plan(walk, memory.core, small)
        seats = tuple(_rested(seat.search, walk) for seat in memory.seats)
        walk = replace(walk, leash=jnp.minimum(walk.leash, _least_wait(seats)))
        return Plan(walk, replace(memory, core=own, seats=seats), status)

    def _search_plan(
        self, walk: Walk, memory: Memory, taker: Count, small: Flag, ending: Flag
    ) -> Plan:
        """Give `taker` its turn and carry out its move. If it is -1, the classic steps go on."""
        block, x, seats = memory.block, walk.best, memory.seats
        assert block is not None
        views = [self._view(walk, memory, seat, small, ending) for seat in seats]
        searches = [seat.search for seat in seats]
        rows, no_sides = len(block.points), jnp.zeros_like(walk.simplex[1:])
        nobody = searches, Move(jnp.int32(REST), block.points, no_sides, block.size), walk.step

        def take(k: int) -> Any:
            search, move = searches[k].take_turn(views[k])
            return [*searches[:k], search, *searches[k + 1 :]], _padded(move, rows), search.step

        branches = [lambda: nobody, *(functools.partial(take, k) for k in range(len(seats)))]
        searches, move, step = switch(taker + 1, branches, nobody)
        seats = tuple(
            _after_turn(replace(seat, search=search), move, taker == k, taker < 0, walk)
            for k, (seat, search) in enumerate(zip(seats, searches, strict=True))
        )

        def place(points: Array) -> Array:
            # A point that is not finite would end the run as unbounded.
            return self.core.placer(memory.core)(jnp.where(jnp.isfinite(points), points, x[None]))

        points, reflect = place(move.points), self.core.settings.reflect
        actions = [
            lambda: moves.reflect(walk, reflect, self.core.placer(memory.core), _least_wait(seats)),
            lambda: moves.probe(walk, points[0], step, victim=0),
            lambda: moves.fill(
                walk, place(x[None] + self.core.region.point_inward(x, move.sides)), Step.RESTART
            ),
        ]
        walk = switch(jnp.asarray(move.action), actions, walk)
        walk = replace(walk, log=replace(walk.log, told=0))
        own = replace(memory.core, stage=jnp.where(ending, paper.CLASSIC, memory.core.stage))
        block = Block(points, jnp.where(move.action == PROPOSE, move.size, 0))
        return Plan(walk, Memory(own, seats, block))

    def _taker(self, walk: Walk, memory: Memory, small: Flag, ending: Flag) -> Count:
        """Whose turn it is, or -1. A search that has the turn may keep it."""
        seats = memory.seats
        wants = [s.search.wants_turn(self._view(walk, memory, s, small, ending)) for s in seats]
        keeps = [(wants[k] & (seat.action != REST), k) for k, seat in enumerate(seats)]
        return first_match(*keeps, *((want, k) for k, want in enumerate(wants)), default=-1)

    def _view(self, walk: Walk, memory: Memory, seat: Seat, small: Flag, ending: Flag) -> View:
        assert memory.block is not None
        rows = seat.search.block_size(walk.trial.size)
        return View(
            ranking=walk.ranking,
            region=self.core.region,
            place=self.core.placer(memory.core),
            archive=walk.log.archives.get(seat.search.name),
            previous=seat.action,
            points=memory.block.points[:rows],
            values=walk.log.values[:rows],
            due=seat.wait == 0,
            stalled=~walk.ended,
            small=small,
            ending=ending,
        )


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


def _padded(move: Move, rows: int) -> Move:
    """With as many rows as the block, so that all searches' moves have one type."""
    given = len(move.points)
    points = jnp.pad(move.points, ((0, rows - given), (0, 0)), mode="edge")
    return move._replace(points=points, size=jnp.clip(move.size, 1, given))
