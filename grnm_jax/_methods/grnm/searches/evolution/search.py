"""The evolution strategy: for kinks, walls, stairs, valleys that rounding hides, and noise.

At a kink the directions of descent form a narrow wedge, which no fixed poll finds but a
distribution of points learns.

    phase      evaluates                                           see
    REPEAT     the best point again, and beside it on a plateau
    CONFIRM    the best point many times, if its value changed     noise.py
    SCALES     each axis, to shape a first distribution
    EVOLVE     a generation                                        attempts.py
    MEASURE    under noise, the average centre many times          noise.py
"""

import math
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ....._codes import Step
from ....._geometry.evolution import Gaussian, population, ranks_of
from ....._geometry.precision import has_run_off, reach, rounding
from ....._geometry.region import Region
from ....._geometry.runs import Masks, positions
from ....._trees import first_match, replace, select, switch, update_if
from ....._types import Basis, Count, Flag, Scalar, Vector
from ....base import Estimate
from ..base import GIVE_UP, HAND_BACK, PROPOSE, REST, AbstractSearch, Move, View
from .attempts import WIDE, Attempts, Quartiles, is_small, last_sides
from .noise import Noise, Repeats

# The last two end the search's turn.
IDLE, REPEAT, CONFIRM, SCALES, EVOLVE, MEASURE, SETTLED, STUCK = range(8)

_INTERVAL = 60  # Simplices' worth of evaluations between two turns.


class EvolutionStrategy(AbstractSearch):
    phase: Count
    next_turn: Count
    """After how many evaluations of the fallback."""
    value: Scalar
    """The best point's, before it is evaluated again."""
    probe_values: Float[Array, " probes"]
    probed: Count
    gaussian: Gaussian
    attempts: Attempts
    noise: Noise

    name: ClassVar[str] = "evolution"

    @classmethod
    def is_on(cls, settings: Any, n: int) -> bool:
        return settings.cloud_steps and settings.safeguards

    @staticmethod
    def block_size(n: int) -> int:
        return population(n) + 1  # Under noise a generation ends with its first point again.

    @classmethod
    def fresh(cls, x: Vector, region: Region) -> Self:
        none, zero, rows = jnp.int32(0), jnp.zeros((), x.dtype), cls.block_size(x.size)
        return cls(
            phase=jnp.int32(IDLE),
            next_turn=jnp.int32(_INTERVAL * (x.size + 1)),
            value=zero,
            probe_values=jnp.zeros(rows * math.ceil(2 * x.size / rows), x.dtype),  # Whole blocks.
            probed=none,
            gaussian=Gaussian(x, jnp.diag(region.step), jnp.zeros_like(x), none),
            attempts=Attempts.at(x, zero + jnp.inf, zero + jnp.inf),
            noise=Noise.at(x, zero),
        )

    def patience(self, n: int) -> int:
        return _INTERVAL * (n + 1)

    def first_patience(self, n: int) -> int:
        return 2 * (n + 1)

    def wants_turn(self, view: View) -> Flag:
        # Polls keep cutting a crawl short, so it shows in the evaluations, not the iterations.
        late = view.due | (view.evaluations >= self.next_turn)
        return (view.previous == PROPOSE) | (jnp.isfinite(view.value) & (view.ending | late))

    def take_turn(self, view: View) -> tuple[Self, Move]:
        was = jnp.where(view.previous == PROPOSE, self.phase, IDLE)
        nothing = Estimate.none(view.value)
        updates = [
            lambda: (self._after_one(view, opens=was == IDLE), nothing),
            lambda: self._after_repeats(view),
            lambda: (self._after_probes(view), nothing),
            lambda: (self._after_generation(view), nothing),
        ]
        kind = first_match((was == MEASURE, 1), default=jnp.maximum(was - REPEAT, 0))
        search, estimate = switch(kind, updates, (self, nothing))
        search = replace(search, next_turn=view.evaluations + self.patience(view.x.size))
        return search, search._move(view)._replace(estimate=estimate)

    def _move(self, view: View) -> Move:
        phase, (rows, n), region = self.phase, view.points.shape, view.region

        def repeats() -> Array:
            point = jnp.where(phase == MEASURE, region.mirror(self.noise.average), view.x)
            points = lax.broadcast(point, (rows,))
            # Parameters that have run off are also tried twice as far, and at zero.
            factors = jnp.where(positions(points) == 1, 2, jnp.where(positions(points) == 2, 0, 1))
            moves = (phase == REPEAT) & _has_run_off(view)
            return jnp.where(moves[None], factors.astype(points.dtype) * points, points)

        def generation() -> Array:
            points = region.mirror(self.gaussian.points())
            return jnp.concatenate([points, points[:1]])

        makers = [repeats, lambda: _probes(view, self.probed), generation]
        kind = first_match((phase == SCALES, 1), (phase == EVOLVE, 2), default=0)
        return Move(
            action=first_match(
                (phase == IDLE, REST),
                (phase == SETTLED, HAND_BACK),
                (phase == STUCK, GIVE_UP),
                default=PROPOSE,
            ),
            step=first_match((phase < EVOLVE, Step.POLL), default=Step.CLOUD),
            points=switch(kind, makers, view.points),
            sides=last_sides(view, self.gaussian),
            size=first_match(
                (phase == REPEAT, jnp.where(jnp.any(_has_run_off(view)), 3, 1)),
                (phase == SCALES, 2 * n - self.probed),
                ((phase == EVOLVE) & ~self.noise.is_present, rows - 1),
                default=rows,
            ),
            noisy=self.noise.is_present,
        )

    def _after_one(self, view: View, opens: Flag) -> Self:
        same = jnp.abs(view.values[:3] - self.value) <= 2 * rounding(self.value)
        # The strategy cannot tell what lies across a plateau.
        stranded = view.ending & same[1] & ~same[2] & (jnp.abs(view.value) > view.tolerated)
        steady = self._if_steady(view)
        steady = first_match((stranded & (steady == IDLE), STUCK), default=steady)
        phase = first_match((opens, REPEAT), (~same[0], CONFIRM), default=steady)
        return replace(self, phase=phase, value=jnp.where(opens, view.value, self.value), probed=0)

    def _if_steady(self, view: View) -> Count:
        """Without a gain since the latest attempt, the strategy has been here already."""
        return first_match((self.attempts.has_gained(view), SCALES), default=IDLE)

    def _after_repeats(self, view: View) -> tuple[Self, Estimate]:
        repeats, nothing = self.noise.repeats.added(view.values), Estimate.none(view.value)
        measuring = replace(self.noise, repeats=repeats)
        noise, estimate, lost = measuring.after_stage()
        back = self.gaussian.restarted(noise.anchor, self.gaussian.axes / 2)
        phase = first_match((noise.hides_progress, STUCK), default=EVOLVE)
        measured = replace(
            self, phase=phase, gaussian=select(lost, back, self.gaussian), noise=noise
        )
        waiting = replace(self, noise=measuring), nothing
        measured = select(repeats.suffice, (measured, estimate), waiting)
        return select(self.phase == CONFIRM, self._confirmed(view, repeats), measured)

    def _confirmed(self, view: View, repeats: Repeats) -> tuple[Self, Estimate]:
        """Noise shows among the repeats, or else between them and the value that the run holds."""
        offset, varies = jnp.abs(repeats.mean - self.value), 2 * rounding(repeats.mean)
        level = jnp.where(offset > jnp.maximum(view.tolerated / 10, varies), offset, 0)
        level = jnp.where(repeats.deviation > varies, repeats.deviation, level)
        level = jnp.where(repeats.finite > 0, level, 0)
        phase = first_match(
            (level > 0, EVOLVE),
            (repeats.finite > 0, self._if_steady(view)),  # One evaluation failed.
            (view.ending, STUCK),
            default=IDLE,
        )
        gaussian = self.gaussian.restarted(view.x, jnp.diag(_axis_steps(view)))
        search = replace(self, phase=phase, gaussian=gaussian, noise=Noise.at(view.x, level))
        return search, Estimate(jnp.full_like(level, jnp.nan), level)

    def _after_probes(self, view: View) -> Self:
        values = lax.dynamic_update_slice_in_dim(self.probe_values, view.values, self.probed, 0)
        search = replace(self, probe_values=values, probed=self.probed + len(view.values))
        axes, gentlest = _balanced_axes(view, values)
        gaussian = self.gaussian.restarted(view.x, axes)
        fresh = Attempts.at(view.x, view.value, gentlest)
        evolving = replace(search, phase=jnp.int32(EVOLVE), gaussian=gaussian, attempts=fresh)
        return select(search.probed < 2 * view.x.size, search, evolving)

    def _after_generation(self, view: View) -> Self:
        values = view.values[:-1]
        ranks, marks = ranks_of(values), jnp.arange(4, dtype=jnp.int32) * len(values) // 4
        at_marks = jnp.where(ranks[None] == marks[:, None], values[None], 0)
        quartiles = Quartiles(*jnp.sum(at_marks, axis=1))
        growth = self.noise.least_growth(quartiles.upper - quartiles.lower)
        gaussian = self.gaussian.adapted(ranks, values < jnp.inf, growth)
        # With no finite value the ranks say nothing.
        halved = self.gaussian.restarted(view.x, self.gaussian.axes / 2)
        gaussian = select(quartiles.least == jnp.inf, halved, gaussian)
        # Along a parameter that has no effect, nothing else would hold it back.
        widest = jnp.minimum(2 * reach(view.x, view.region.step), view.region.widths / 2)
        gaussian = gaussian.within(widest)

        noise = self.noise.after_generation(gaussian.centre, view.values[0], view.values[-1])
        noise = select(is_small(view, gaussian), noise.at_its_end(), noise)
        phase = first_match((noise.ends_stage, MEASURE), default=EVOLVE)
        averaging = replace(self, phase=phase, gaussian=gaussian, noise=noise)

        tried, held, finished = self.attempts.after_generation(view, gaussian, quartiles)
        steady = replace(self, gaussian=held, attempts=tried)
        search = select(self.noise.is_present, averaging, steady)
        finished &= ~self.noise.is_present
        return update_if(finished, lambda: search._after_attempt(view, quartiles), search)

    def _after_attempt(self, view: View, quartiles: Quartiles) -> Self:
        outcome = self.attempts.outcome(view, self.gaussian, quartiles)
        phase = first_match((outcome.settled, SETTLED), (outcome.hopeless, STUCK), default=EVOLVE)
        gaussian = select(outcome.settled, self.gaussian, outcome.gaussian)
        return replace(self, phase=phase, attempts=outcome.attempts, gaussian=gaussian)


def _has_run_off(view: View) -> Masks:
    return has_run_off(view.x, view.findings.start, view.region.step)


def _probes(view: View, done: Count) -> Float[Array, "block n"]:
    """Of both signs of a step along each axis, the next block after `done` points."""
    index, axis = (lax.broadcasted_iota(jnp.int32, view.points.shape, k) for k in (0, 1))
    index, steps = index + done, _axis_steps(view)[None]
    offsets = jnp.where(index == axis + view.x.size, -steps, 0)
    return view.x[None] + jnp.where(index == axis, steps, offsets)


def _axis_steps(view: View) -> Vector:
    return jnp.minimum(WIDE * view.size, view.region.widths / 4)


def _balanced_axes(view: View, values: Float[Array, " probes"]) -> tuple[Basis, Scalar]:
    """`_axis_steps`, evened out by their effects, and the least of those."""
    n, steps, furthest = view.x.size, _axis_steps(view), reach(view.x, view.region.step)
    changes = jnp.abs(values[: 2 * n] - view.value).reshape(2, n)
    effects = jnp.max(jnp.where(jnp.isfinite(changes), changes, -1), axis=0)
    shown = effects > 0
    logs = jnp.log(jnp.where(shown, effects, 1) / jnp.max(jnp.where(shown, effects, 0)))
    usual = jnp.sum(jnp.where(shown, logs, 0)) / jnp.sum(shown, dtype=logs.dtype)
    # An effect goes with the step at a kink, and with its square elsewhere.
    factors = jnp.where(shown, jnp.exp((usual - logs) * 2 / 3), 1)
    unnoticed = jnp.maximum(steps, WIDE * furthest)
    lengths = jnp.where(effects == 0, unnoticed, jnp.minimum(factors * steps, furthest))
    return jnp.diag(lengths), jnp.min(jnp.where(shown, effects, jnp.inf))
