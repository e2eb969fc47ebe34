"""Algorithm 2 of Bűrmen, Puhan and Tuma (2006), with the choices of its section 4.

The paper's "go to" is a stage: `plan` runs whenever a stage's evaluations are done, finds the
next stage, enters it, and sets the walk going on its points.

    stage            steps    evaluates
    CLASSIC          1        Nelder-Mead's points, until an iteration fails
    RESHAPE          2, 3     an orthogonal simplex, if the shape check fails
    PSEUDO_EXPAND    4, 5     one point beyond the best vertex
    POLL             7 to 9   the basis, reversed and shrunk until it gives descent
    DONE             10
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Generic, Self, TypeVar, cast

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..._codes import Status, Step
from ..._geometry.grid import Frame, Grid, cell_length
from ..._geometry.orthogonal import orthogonalise
from ..._geometry.precision import resolution
from ..._geometry.region import Region
from ..._geometry.vertices import extent, norm, sides
from ..._trees import first_match, replace, select, switch, update_if
from ..._types import Count, Flag, Scalar, Vector, Vertices
from .. import walk as moves
from ..base import Findings, Plan
from ..walk import Placer, Walk

# Files hold these numbers.
CLASSIC, PSEUDO_EXPAND, DONE, RESHAPE, POLL = range(5)


class Memory(eqx.Module):
    stage: Count
    grid: Grid
    frame: Frame
    """The basis D."""
    flat: Flag
    """Whether the latest shape check failed."""
    polls: Count
    """The paper's l."""
    best: Vector
    best_value: Scalar
    """The paper's x_best and f_best."""
    counts: dict[str, Count]

    def counted(self, **more: Flag | bool) -> Self:
        added = {name: self.counts[name] + jnp.int32(flag) for name, flag in more.items()}
        return replace(self, counts=self.counts | added)


M = TypeVar("M", bound=Memory)


@dataclasses.dataclass(frozen=True)
class Algorithm2(Generic[M]):
    settings: Any
    """A `GRNM`."""
    region: Region

    strict_contractions: ClassVar[bool] = True

    # Section 4: the first simplex and the first grid. Its settings are in `method.py`.

    def start(self, simplex: Vertices) -> tuple[Walk, M]:
        settings, x0, spacing = self.settings, simplex[0], self.region.step
        if settings.original_grid:
            lengths = norm(sides(simplex))
            spacing = jnp.full_like(x0, jnp.min(jnp.where(lengths > 0, lengths, jnp.max(spacing))))
        grid = Grid(x0, spacing / settings.grid_density).limited(settings.tau_r, settings.tau_a)
        if settings.grid_restrain_initial:
            simplex = self.region.clip(grid.restrain(simplex))
        walk, zero = moves.first_walk(simplex), jnp.int32(0)
        memory = Memory(
            stage=jnp.int32(CLASSIC),
            grid=grid,
            frame=Frame.along_axes(self.region.step),
            flat=jnp.asarray(False),
            polls=zero,
            best=x0,
            best_value=walk.last_value,
            counts=dict.fromkeys(("qrs", "reshapes", "shape_failures", "refinements"), zero),
        )
        return walk, cast(M, memory)

    def placer(self, memory: M) -> Placer:
        """R(G, x), and then into the bounds, which the paper does not have."""
        return lambda x: self.region.clip(memory.grid.restrain(x))

    # The order of the steps.

    def plan(self, walk: Walk, memory: M, small: Flag) -> Plan:
        stops = self.stops(walk, memory, small)
        failed = self.is_classic(memory) & ~stops
        noted = self.note_best(walk, memory)
        memory = update_if(failed, lambda: self.check_shape(walk, noted), memory)
        stage = first_match((stops, DONE), default=self.next_stage(walk, memory, small))

        # The stages up to DONE change nothing in the memory, and so share a branch.
        entries = [lambda: replace(memory, stage=stage), *self.entries(walk, memory, small)]
        entered = switch(jnp.maximum(stage - DONE, 0), entries, memory)
        actions = [
            lambda: moves.reflect(walk, self.settings.reflect, self.placer(entered)),
            lambda: self.pseudo_expand(walk, entered),
            lambda: walk,
            lambda: self.evaluate_basis(walk, entered),
        ]
        status = first_match(
            (entered.stage == DONE, self.verdict(entered, small)), default=Status.RUNNING
        )
        return Plan(switch(jnp.minimum(entered.stage, RESHAPE), actions, walk), entered, status)

    def next_stage(self, walk: Walk, memory: M, small: Flag) -> Count:
        failed = self.is_classic(memory)
        return first_match(
            (failed & memory.flat, RESHAPE),  # Step 3
            (failed | (memory.stage == RESHAPE), PSEUDO_EXPAND),  # Step 4
            (descended(walk, memory), CLASSIC),  # Steps 6 and 10
            default=POLL,  # Steps 7 and 8
        )

    def entries(self, walk: Walk, memory: M, small: Flag) -> list[Callable[[], M]]:
        """How to enter each stage after DONE."""
        return [lambda: self.reshape(memory), lambda: self.next_poll(memory)]

    # Step 1

    def is_classic(self, memory: M) -> Flag:
        return memory.stage == CLASSIC

    def tell(self, walk: Walk, memory: M, value: Scalar) -> Walk:
        """Nelder-Mead on the grid, without shrinks. It takes the other steps' values too."""
        place, strict = self.placer(memory), self.strict_contractions
        return moves.advance(walk, value, self.settings, place, strict=strict)

    # Step 2

    def note_best(self, walk: Walk, memory: M) -> M:
        return replace(memory, best=walk.best, best_value=walk.values[0])

    # Step 3

    def check_shape(self, walk: Walk, memory: M) -> M:
        """Factorise the sides, and keep the basis that a reshape would use."""
        directions, heights = orthogonalise(sides(walk.simplex))
        cell = cell_length(memory.grid.spacing)
        lengths = jnp.clip(heights, self.settings.lam * cell, self.settings.Lam * cell)
        return self.with_basis(memory, Frame(directions, lengths, jnp.ones_like(lengths)), heights)

    def with_basis(self, memory: M, frame: Frame, heights: Vector) -> M:
        """Test (3.1) on the |R_ii|. With no reshape so far, step 7 would set l = 0."""
        cell = cell_length(memory.grid.spacing / frame.units)
        flat = jnp.min(heights) < self.settings.psi * cell
        return replace(memory.counted(qrs=True), frame=frame, flat=flat, polls=0)

    def reshape(self, memory: M) -> M:
        """After this, step 7 would set l = 1."""
        return replace(memory.counted(reshapes=True, shape_failures=True), stage=RESHAPE, polls=1)

    # Steps 4 and 5

    def pseudo_expand(self, walk: Walk, memory: M) -> Walk:
        return moves.pseudo_expand(walk, memory.best, self.settings, self.placer(memory))

    # Steps 8a, 8b and 8d

    def next_poll(self, memory: M) -> M:
        settings, polls, grid = self.settings, memory.polls, memory.grid
        frame = select(polls == 0, memory.frame, memory.frame.reversed())  # 8a

        shrinks = (polls >= 2) & (polls % 2 == 0)  # 8b
        frame = select(shrinks, self.shrunk(frame, memory), frame)
        too_coarse = jnp.min(frame.lengths) < settings.lam * cell_length(grid.spacing / frame.units)
        finer = grid.refine(memory.best, frame.shortest(), frame.units, settings.lam)
        grid = select(shrinks & too_coarse, finer.limited(settings.tau_r, settings.tau_a), grid)

        memory = memory.counted(reshapes=polls == 0, refinements=shrinks & too_coarse)
        return replace(memory, stage=POLL, grid=grid, frame=frame, polls=polls + 1)  # 8d

    def shrunk(self, frame: Frame, memory: M) -> Frame:
        return replace(frame, lengths=self.settings.shrink * frame.lengths)

    # Steps 8c and 9, and the evaluations of step 3

    def evaluate_basis(self, walk: Walk, memory: M) -> Walk:
        """The points become the simplex as they are evaluated, which is step 9."""
        points = self.placed_around(memory.best, memory.best[None] + memory.frame.vectors(), memory)
        step = first_match((memory.stage == RESHAPE, Step.RESHAPE), default=Step.POLL)
        return moves.fill(walk, points, step)

    def placed_around(self, x: Vector, points: Array, memory: M) -> Array:
        return self.placer(memory)(points)

    # Step 10

    def stops(self, walk: Walk, memory: M, small: Flag) -> Flag:
        """The stopping condition, or a poll that rounding has collapsed onto its centre."""
        collapsed = jnp.all(extent(walk.simplex) <= resolution(memory.best, self.region.step) / 4)
        return small | (polled_both_ways(walk, memory) & collapsed)

    def verdict(self, memory: M, small: Flag) -> Count:
        """The status to report, if the stage is DONE."""
        return first_match((small, Status.CONVERGED), default=Status.PRECISION_LIMIT)

    @staticmethod
    def findings(memory: M) -> Findings:
        """What the place is like. The paper takes it to be smooth."""
        return Findings.none(memory.best)


def descended(walk: Walk, memory: Memory) -> Flag:
    return walk.values[0] < memory.best_value


def polled_both_ways(walk: Walk, memory: Memory) -> Flag:
    """Whether both signs of the basis have just failed to give descent."""
    return (memory.stage == POLL) & (memory.polls % 2 == 0) & ~descended(walk, memory)
