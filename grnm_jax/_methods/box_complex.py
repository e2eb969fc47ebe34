"""Box's complex method, for bounds and nonlinear inequality constraints."""

from collections.abc import Iterator
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._checks import Requirement
from .._codes import Status, Step
from .._geometry.precision import STEPS_PER_SIZE, default_accuracy, magnitude, rounding
from .._geometry.region import Region
from .._geometry.vertices import extent, row, shrunk
from .._trees import first_match, repeat_while, replace, select, switch
from .._types import Count, Flag, Scalar, Setting, Vector, Vertices
from ..simplex import random_in_bounds
from . import walk as moves
from .base import Method, Plan, end_or, within
from .walk import Walk

_RETREATS = 4  # Evaluations spent on one vertex before the next worst gets its turn.
_HALVINGS = 60  # After this many, an infeasible point is as good as at its feasible anchor.
_CRAMPED_DRAWS = 20
_INSIDE = 1e-6  # How far back from a bound, towards the centroid, a point is put.


class Memory(eqx.Module):
    failures: Count
    """Rejected trial points since the complex last changed."""
    restarts: Count
    settled_at: Vector
    settled_value: Scalar
    """Where the complex last collapsed."""


class BoxComplex(Method[Memory]):
    """A complex of feasible vertices, whose worst is over-reflected. Honours `constraints`.

    The start must be feasible, and the objective is called at feasible points only. A point that
    is infeasible or no better retreats halfway to the centroid. Guin's remedies keep that from
    looping: the second-worst vertex gets a turn, points stay just inside the bounds, and an
    infeasible centroid gives way to the best vertex. A complex can collapse early against a
    constraint, so it is drawn afresh until that brings no gain. If no draw finds room around the
    start, as under two inequalities that make an equality, the run ends with `Status.STAGNATED`.

    References: Box, The Computer Journal 8, 1965; Guin, The Computer Journal 10, 1968.
    """

    vertices: int | None = eqx.field(static=True, default=None)
    """How many, at least n + 1. Default: 2n, and at least n + 2."""
    reflect: Setting = 1.3
    shrink: Setting = 0.5
    """The factor on the whole complex when neither of the two worst vertices can improve."""
    seed: Setting = 0
    """Seeds the random vertices: an integer from 0 to 2**24."""

    _takes: ClassVar[tuple[str, ...]] = ("constraints",)

    def _requirements(self) -> Iterator[Requirement]:
        yield from within("reflect", self.reflect, 0, jnp.inf)
        yield from within("shrink", self.shrink, 0, 1)
        whole = (self.seed >= 0) & (self.seed <= 2**24) & (self.seed % 1 == 0)
        yield whole, "`seed` must be an integer from 0 to 2**24."

    def _vertex_count(self, n: int) -> int:
        if self.vertices is None:
            return max(2 * n, n + 2)
        if not isinstance(self.vertices, int) or self.vertices <= n:
            raise ValueError(f"BoxComplex: `vertices` must be an integer above n = {n}.")
        return self.vertices

    def _default_step(self, x0: Vector, region: Region) -> Vector:
        """The whole box where it is finite."""
        width = region.widths
        return jnp.where(jnp.isfinite(width), width, jnp.where(x0 == 0, 0.5, 0.5 * x0))

    def _first_simplex(self, x0: Vector, step: Vector, region: Region) -> Vertices:
        return jnp.concatenate([x0[None], self._draw(x0, region, jnp.int32(0))])

    def _draw(self, x: Vector, region: Region, draw: Count) -> Vertices:
        key = jax.random.fold_in(jax.random.key(self.seed.astype(jnp.uint32)), draw)
        low, high = region.clip(x - region.step), region.clip(x + region.step)
        count = self._vertex_count(x.size)
        return region.clip(random_in_bounds(x, low, high, key=key, vertices=count)[1:])

    def _start(self, simplex: Vertices, region: Region) -> tuple[Walk, Memory]:
        walk = moves.first_walk(_made_feasible(simplex, simplex[0], region), iterations_left=1)
        return walk, Memory(jnp.int32(0), jnp.int32(0), walk.trial, walk.last_value)

    def _tell(self, walk: Walk, memory: Memory, region: Region, value: Scalar) -> Walk:
        rejected = (walk.move == moves.PROBE) & ~(value < row(walk.values, walk.replaced))
        new = moves.absorb(walk, value, discard=rejected)
        return replace(new, move=jnp.where(rejected, moves.PLAN, new.move))

    def _plan(self, walk: Walk, memory: Memory, region: Region, small: Flag) -> Plan:
        x, value = walk.best, walk.values[0]
        failures = jnp.where(walk.ended, 0, memory.failures + 1)
        accuracy = default_accuracy(x.dtype)
        gained = value < memory.settled_value - accuracy * jnp.abs(value)
        size = magnitude(x, region.step / STEPS_PER_SIZE)
        moved = jnp.abs(x - memory.settled_at) > 100 * accuracy * size
        # Draws that all retreat to the start have explored nothing, and do not count as a collapse.
        drawn = walk.ended & ((walk.step == int(Step.INITIAL)) | (walk.step == int(Step.RESTART)))
        cramped = drawn & jnp.all(extent(walk.simplex) <= 100 * rounding(jnp.max(jnp.abs(x))))
        cramped &= jnp.isinf(memory.settled_value) & (region.constraints is not None)
        first_collapse = (memory.restarts == 0) | (
            jnp.isinf(memory.settled_value) & (value < jnp.inf)
        )
        redraws = cramped | (small & (first_collapse | (gained & jnp.any(moved))))
        restarts = memory.restarts + redraws.astype(jnp.int32)

        def refill() -> Walk:
            smaller = region.clip(shrunk(walk.simplex, self.shrink))
            points = jnp.where(redraws, self._draw(x, region, restarts), smaller)
            step = first_match((redraws, Step.RESTART), default=Step.SHRINK)
            return moves.fill(walk, _made_feasible(points, x, region), step)

        refills = redraws | (failures >= 2 * _RETREATS)
        next_walk = switch(refills, [lambda: self._reflect(walk, failures, region), refill], walk)
        settled = select(redraws & ~cramped, (x, value), (memory.settled_at, memory.settled_value))
        memory = Memory(failures, restarts, *settled)
        no_room = cramped & (restarts > _CRAMPED_DRAWS)
        status = first_match((no_room, Status.STAGNATED), default=Status.RUNNING)
        restarted = Plan(select(no_room, walk, next_walk), memory, status)
        return select(redraws, restarted, end_or(walk, memory, region, small, next_walk))

    def _reflect(self, walk: Walk, failures: Count, region: Region) -> Walk:
        replaced = len(walk.values) - 1 - failures // _RETREATS
        centroid = region.clip(walk.ranking.along_line(0.0, replaced))
        centroid = jnp.where(region.is_feasible(centroid), centroid, walk.best)
        point = walk.ranking.along_line(self.reflect, replaced)
        clipped = region.clip(point)
        point = jnp.where(clipped == point, point, clipped + _INSIDE * (centroid - clipped))
        point = jnp.where(failures % _RETREATS == 0, point, (walk.last_point + centroid) / 2)
        point = _made_feasible(point[None], centroid, region)[0]
        return moves.probe(walk, point, Step.REFLECT, replaced)


def _made_feasible(points: Vertices, anchor: Vector, region: Region) -> Vertices:
    """Move each point halfway to the feasible `anchor` until it is feasible."""
    if region.constraints is None:
        return points

    def infeasible(carry: tuple[Vector, Count]) -> Flag:
        return ~region.is_feasible(carry[0]) & (carry[1] <= _HALVINGS)

    def halve(carry: tuple[Vector, Count]) -> tuple[Vector, Count]:
        point, count = carry
        return jnp.where(count < _HALVINGS, (point + anchor) / 2, anchor), count + 1

    def retreat(point: Vector) -> Vector:
        return repeat_while(infeasible, halve, (point, jnp.int32(0)), (anchor, region))[0]

    return lax.map(retreat, points)
