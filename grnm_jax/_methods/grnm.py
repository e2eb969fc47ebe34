"""The Grid Restrained Nelder-Mead algorithm. Step numbers are those of the paper's Algorithm 2."""

from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp

from .._checks import Requirement
from .._codes import Status, Step
from .._geometry.frame import Frame
from .._geometry.grid import Grid, cell_length
from .._geometry.orthogonal import orthogonalise
from .._geometry.precision import FIRST_STEP, magnitude, resolution, smallest_simplex
from .._geometry.region import Region
from .._geometry.rule import Rule
from .._geometry.vertices import extent, norm, sides
from .._trees import first_match, replace, select, switch, update_if
from .._types import Count, Flag, Scalar, Setting, Vector, Vertices
from . import walk as moves
from .base import (
    Method,
    Plan,
    classic_requirements,
    coefficients,
    published_rule,
    with_defaults,
    within,
)
from .model.search import MAX_PARAMETERS, WithModelSteps
from .safeguards import Survey, frame_units, regrown
from .walk import Place, Walk

# The stages. The last two belong to the safeguards.
CLASSIC, PSEUDO_EXPAND, DONE, RESHAPE, POLL, SURVEY, REGROW = range(7)


class Memory(eqx.Module):
    stage: Count
    grid: Grid
    frame: Frame
    flat: Flag
    """Whether the latest shape check failed."""
    polls: Count
    """The paper's l."""
    best: Vector
    best_value: Scalar
    """The paper's x_best and f_best."""
    survey: Survey | None
    counts: dict[str, Count]

    @property
    def is_classic(self) -> Flag:
        return (self.stage == CLASSIC) | (self.stage == REGROW)

    def placer(self, region: Region) -> Place:
        return lambda x: region.clip(self.grid.restrain(x))

    def counted(self, **more: Flag | bool) -> "Memory":
        added = {name: self.counts[name] + jnp.int32(flag) for name, flag in more.items()}
        return replace(self, counts=self.counts | added)


class GRNM(Method[Memory]):
    """The Grid Restrained Nelder-Mead algorithm, with safeguards. The default method.

    It takes Nelder-Mead steps on a grid. It reports convergence only after a poll along both
    signs of an orthogonal basis finds no descent. A setting left at None suits the dimension
    and the dtype. Numeric settings may be traced, so `vmap` can sweep over them.

    Reference: Bűrmen, Puhan and Tuma, Computational Optimization and Applications 34, 2006.
    """

    reflect: Setting = 1.0
    """γ_r. A classic trial point is `centroid + γ (centroid - worst)`."""
    expand: Setting = None
    """γ_e. Default: `reflect * (1 + 2/n)`, with n at least 2."""
    outer_contract: Setting = None
    """γ_oc. Default: `0.65 - 0.3/n`, or 0.4 up to n = 2."""
    inner_contract: Setting = None
    """γ_ic, negative. Default: minus the default of `outer_contract`."""
    shrink: Setting = 0.25
    """γ_s, by which the basis shrinks after a failed poll."""
    lam: Setting = 2.0
    """λ, the least length of a basis vector against the grid."""
    Lam: Setting = None
    """Λ, the greatest. Default: 1/eps², or 1/eps without safeguards."""
    psi: Setting = 1e-6
    """ψ. A simplex thinner than this against the grid is reshaped."""
    tau_r: Setting = None
    """τ_r, the finest spacing relative to the grid's origin. Default: eps."""
    tau_a: Setting = None
    """τ_a, the finest spacing. Default: tiny/eps; without safeguards, at least 1e-100."""
    grid_density: Setting = 1e14
    """How many cells of the first grid cover the first step."""
    original_grid: bool = eqx.field(static=True, default=False)
    """One spacing for all axes, from the shortest side. Otherwise each follows its own step."""
    grid_restrain_initial: bool = eqx.field(static=True, default=False)
    """Put the first simplex on the grid."""
    safeguards: bool = eqx.field(static=True, default=True)
    """Verify convergence, end crawls and work free of units. Off in `GRNM.paper()`."""
    model_steps: bool = eqx.field(static=True, default=False)
    """Also try the minimisers of a quadratic model. On smooth objectives this saves most of the
    evaluations, but each costs far more. It has no effect above 50 parameters."""

    @classmethod
    def paper(cls, **changes: Any) -> Self:
        """The method as published: its settings, first simplex and stopping rule.

        Unlike `GRNM()`, it can report success at a point that is no minimum.
        """
        published: dict[str, Any] = dict(
            expand=1.2,
            outer_contract=0.5,
            inner_contract=-0.5,
            grid_density=10.0,
            original_grid=True,
            safeguards=False,
        )
        return cls(**(published | changes))

    def _requirements(self) -> Iterator[Requirement]:
        yield from classic_requirements(self)
        yield from within("shrink", self.shrink, 0, 1)
        yield from within("lam", self.lam, 1, jnp.inf)
        yield from within("tau_r", self.tau_r, 0, 1)
        for name in ("Lam", "psi", "tau_a", "grid_density"):
            yield from within(name, getattr(self, name), 0, jnp.inf)
        if self.Lam is not None:
            yield self.Lam >= self.lam, "`Lam` must be at least `lam`."

    def _resolved(self, n: int, dtype: Any) -> Method:
        eps, tiny = float(jnp.finfo(dtype).eps), float(jnp.finfo(dtype).tiny)
        contraction = 0.4 if n <= 2 else 0.65 - 0.3 / n
        resolved = with_defaults(
            self,
            expand=self.reflect * (1 + 2 / max(n, 2)),
            outer_contract=contraction,
            inner_contract=-contraction,
            Lam=eps**-2 if self.safeguards else 1 / eps,
            tau_r=eps,
            tau_a=tiny / eps if self.safeguards else max(1e-100, tiny / eps),
        )
        return WithModelSteps(resolved) if self.model_steps and n <= MAX_PARAMETERS else resolved

    def _default_rule(self, dtype: Any) -> Rule:
        return super()._default_rule(dtype) if self.safeguards else published_rule(dtype)

    def _default_step(self, x0: Vector, region: Region) -> Vector:
        step = super()._default_step(x0, region)
        return jnp.where(x0 + FIRST_STEP * x0 == x0, FIRST_STEP, step) if self.safeguards else step

    def _counts(self, memory: Memory) -> dict[str, Count]:
        return memory.counts

    def _start(self, simplex: Vertices, region: Region) -> tuple[Walk, Memory]:
        x0, spacing = simplex[0], region.step
        if self.original_grid:
            lengths = norm(sides(simplex))
            spacing = jnp.full_like(x0, jnp.min(jnp.where(lengths > 0, lengths, jnp.max(spacing))))
        grid = Grid(x0, spacing / self.grid_density).limited(self.tau_r, self.tau_a)
        if self.grid_restrain_initial:
            simplex = region.clip(grid.restrain(simplex))
        walk, zero, no = moves.first_walk(simplex), jnp.int32(0), jnp.asarray(False)
        return walk, Memory(
            stage=jnp.int32(CLASSIC),
            grid=grid,
            frame=Frame.along_axes(region.step),
            flat=no,
            polls=zero,
            best=x0,
            best_value=walk.last_value,
            survey=Survey.blank(walk) if self.safeguards else None,
            counts=dict.fromkeys(("qrs", "reshapes", "shape_failures", "refinements"), zero),
        )

    def _tell(self, walk: Walk, memory: Memory, region: Region, value: Scalar) -> Walk:
        """Step 1, and the evaluations that the other steps ask for."""
        place = memory.placer(region)
        return moves.advance(walk, value, coefficients(self), place, strict=not self.safeguards)

    def _plan(self, walk: Walk, memory: Memory, region: Region, small: Flag) -> Plan:
        left_classic = memory.is_classic
        checks = left_classic & (self.safeguards | ~small)
        memory = update_if(checks, lambda: self._check_shape(walk, memory, region), memory)
        stage = self._next_stage(walk, memory, region, left_classic, small)

        # One branch per stage from RESHAPE on; the stages before it only move the walk.
        entries = [
            lambda: replace(memory, stage=stage),
            lambda: replace(memory, stage=RESHAPE, polls=1).counted(
                reshapes=True, shape_failures=True
            ),
            lambda: self._next_poll(memory, region),
        ]
        if self.safeguards:
            entries += [
                lambda: _next_survey(walk, memory, region, small),
                lambda: _regrow(walk, memory, region),
            ]
        entered = switch(jnp.maximum(stage - DONE, 0), entries, memory)
        return self._move(walk, entered, region, small)

    def _check_shape(self, walk: Walk, memory: Memory, region: Region) -> Memory:
        """Steps 2 and 3: factorise the sides, and keep the basis that a reshape would use."""
        x, spacing, survey = walk.best, memory.grid.spacing, memory.survey
        vectors, units = sides(walk.simplex), jnp.ones_like(x)
        if self.safeguards:
            cells = x.size * spacing
            units = frame_units(walk.simplex, region, self.lam * cells, self.Lam * cells)
            # An axis left out here comes back as a basis vector, as a poll near a bound needs.
            vectors = jnp.where(region.near_bound(x, units)[None], 0, vectors / units[None])
        directions, heights = orthogonalise(vectors)
        cell = cell_length(spacing / units)
        lengths = jnp.clip(heights, self.lam * cell, self.Lam * cell)
        return replace(
            memory.counted(qrs=True),
            frame=Frame(directions, jnp.ones_like(x) if self.safeguards else lengths, units),
            flat=jnp.min(heights) < self.psi * cell,
            survey=survey and survey.noting_shape(heights, units, magnitude(x, region.step)),
            polls=0,
            best=x,
            best_value=walk.values[0],
        )

    def _next_stage(
        self, walk: Walk, memory: Memory, region: Region, left_classic: Flag, small: Flag
    ) -> Count:
        stage, x = memory.stage, memory.best
        descended = walk.values[0] < memory.best_value
        failed_pair = (stage == POLL) & (memory.polls % 2 == 0) & ~descended
        if self.safeguards:
            spent = jnp.all(memory.frame.units <= smallest_simplex(x, region.step))
            final = failed_pair & (small | spent | (memory.best_value == jnp.inf))
            special = [
                (left_classic & small, POLL),
                ((stage >= POLL) & descended, REGROW),
                ((stage == SURVEY) | final, SURVEY),
            ]
        else:
            collapsed = jnp.all(extent(walk.simplex) <= resolution(x, region.step) / 4)
            special = [(small | (failed_pair & collapsed), DONE)]  # Step 10
        return first_match(
            *special,
            (left_classic & memory.flat, RESHAPE),  # Step 3
            (left_classic | (stage == RESHAPE), PSEUDO_EXPAND),  # Step 4
            (descended, CLASSIC),  # Steps 6 and 9
            default=POLL,  # Steps 7 and 8
        )

    def _next_poll(self, memory: Memory, region: Region) -> Memory:
        """Steps 8a, 8b and 8d."""
        polls, grid = memory.polls, memory.grid
        frame = select(polls == 0, memory.frame, memory.frame.reversed())
        if self.safeguards:
            floor = smallest_simplex(memory.best, region.step)
            shrunk = replace(frame, units=jnp.maximum(self.shrink * frame.units, floor))
        else:
            shrunk = replace(frame, lengths=self.shrink * frame.lengths)
        shrinks = (polls >= 2) & (polls % 2 == 0)
        frame = select(shrinks, shrunk, frame)
        too_coarse = jnp.min(frame.lengths) < self.lam * cell_length(grid.spacing / frame.units)
        finer = grid.refine(memory.best, frame.shortest(), frame.units, self.lam)
        grid = select(shrinks & too_coarse, finer.limited(self.tau_r, self.tau_a), grid)
        memory = memory.counted(reshapes=polls == 0, refinements=shrinks & too_coarse)
        return replace(memory, stage=POLL, grid=grid, frame=frame, polls=polls + 1)

    def _move(self, walk: Walk, memory: Memory, region: Region, small: Flag) -> Plan:
        """Set the walk going on the stage just entered."""
        stage, place, survey = memory.stage, memory.placer(region), memory.survey
        last, verdict = walk, first_match((small, Status.CONVERGED), default=Status.PRECISION_LIMIT)
        if survey is not None:
            last = replace(walk, ranking=survey.ranking)
            verdict = survey.verdict

        def evaluate_frame() -> Walk:  # Steps 3 and 8c
            points = place(memory.best[None] + memory.frame.vectors())
            step = first_match(
                (stage == RESHAPE, Step.RESHAPE), (stage == REGROW, Step.RESTART), default=Step.POLL
            )
            return moves.fill(walk, points, step, jnp.where(stage == REGROW, moves.FOREVER, 1))

        branches = [
            lambda: moves.reflect(walk, self.reflect, place),
            lambda: moves.pseudo_expand(walk, memory.best, coefficients(self), place),  # Steps 4, 5
            lambda: last,
            evaluate_frame,
        ]
        status = first_match((stage == DONE, verdict), default=Status.RUNNING)
        return Plan(switch(jnp.minimum(stage, RESHAPE), branches, walk), memory, status)


def _next_survey(walk: Walk, memory: Memory, region: Region, small: Flag) -> Memory:
    survey = memory.survey
    assert survey is not None
    *restarted, rough = survey.restarted(walk, region)
    opened = *survey.opened(walk, region, small), jnp.asarray(False)
    continued = survey.next_frame(walk, memory.frame, region, memory.polls % 2 == 0)
    survey, frame, over = select(memory.stage == SURVEY, continued, opened)
    survey, frame = select(over & rough, restarted, [survey, frame])
    stage = first_match((~over, SURVEY), (rough, REGROW), default=DONE)
    return replace(memory, stage=stage, survey=survey, frame=frame, polls=memory.polls + 1)


def _regrow(walk: Walk, memory: Memory, region: Region) -> Memory:
    x = walk.best
    return replace(memory, stage=REGROW, best=x, frame=regrown(memory.frame, x, region))
