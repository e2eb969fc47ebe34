"""The check from one pass to the next, and its verdict."""

from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._geometry.precision import MOST_IMPRECISION, has_run_off, reach, rounding
from ..._geometry.region import Place
from ..._geometry.runs import Bases, Counts, Flags, Numbers, Rows, Vectors, finite_or
from ..._trees import first_match, replace
from .model import Bracket, Model, fit
from .reading import RISE_PER_SLACK, Reading, least_rise, least_steepness, read
from .stencil import SHORT_OF_ZERO, Stencil

# STALLED is no minimum, and nothing can be done: a plateau, or a slope that no step can follow.
# BLURRED may be one, but rounding could hide a slope. From ROUGH on, the check cannot tell.
AGAIN, DESCENT, MINIMUM, STALLED, BLURRED, ROUGH, WALL, NOISY, UNSETTLED = range(9)

_MOST_PASSES, _HEADWAY = 16, 0.1  # Since a descent last gained this share of the value.
_PASSES_AT_ZERO = 2  # A sum of zero needs these only for the sake of its standard errors.
_WIDENING = 8.0  # While no value is finite.
_WORTH_A_STEP, _UNKEPT = 1.0, 8.0  # A promised gain against the slack, before and after a try.
_CLEAR_GAIN, _CLEAR_SHARE = 4.0, 0.002  # A hidden gain, against the slack and the value.
# Rounding against the value: over a parameter's size, and in all.
_MOST_HIDDEN, _EXACT = 0.01, 0.05
_MOST_PROMISED = 0.005  # A share of the value. With 50 points, that is half a standard error.


class Outcome(NamedTuple):
    verdict: Counts
    reading: Reading
    model: Model


class Check(eqx.Module):
    stencil: Stencil
    bracket: Bracket
    passes: Counts
    descended_from: Numbers
    """The value at the latest DESCENT."""
    tolerated: Numbers
    """A gain that the stopping rule does not ask for."""
    first_worst: Numbers
    """The highest finite value in the first simplex."""

    @classmethod
    def blank(cls, x: Vectors) -> Self:
        zero, none = jnp.zeros_like(x[0]), jnp.zeros_like(x, bool)
        stencil = Stencil(lax.broadcast(jnp.zeros_like(x), x.shape[:1]), none, none)
        return cls(
            stencil, Bracket.open(x), zero.astype(jnp.int32), zero + jnp.inf, zero, zero + jnp.inf
        )

    def after_first(self, values: Vectors) -> Self:
        worst = jnp.max(finite_or(values, -jnp.inf), axis=0)
        unbegun = dict(
            passes=jnp.zeros_like(self.passes), descended_from=jnp.full_like(worst, jnp.inf)
        )
        return replace(self, first_worst=finite_or(worst, jnp.inf), **unbegun)

    def opened(self, tolerated: Numbers, crawled: Flags) -> Self:
        """Local steps that have `crawled` to their limit cost as much as many passes."""
        passes = self.passes + crawled.astype(jnp.int32) * (_MOST_PASSES // 2)
        bracket = Bracket.open(self.bracket.short)
        return replace(self, bracket=bracket, passes=passes, tolerated=tolerated)

    def laid_out(self, sides: Bases, place: Place) -> Self:
        limit = _reach(sides, place)
        return replace(self, stencil=Stencil.at(place.x, sides, limit, place.region))

    def judged(
        self,
        values: Float[Array, "points *runs"],
        residuals: Rows | None,
        close: Float[Array, "close *runs"],
        lowest: Numbers,
        place: Place,
        start: Vectors,
    ) -> tuple[Self, Outcome]:
        """`place` has the value that the centre had before, and `lowest` is the run's best."""
        value, stencil = place.value, self.stencil
        reading = read(stencil, values, residuals, close, place, self.tolerated, self.first_worst)
        model = fit(reading, stencil, self.bracket, place, _reach(stencil.sides, place))

        slack, is_finite = reading.unit / RISE_PER_SLACK, value < jnp.inf
        repeats = jnp.abs(values[0] - value) <= 2 * rounding(finite_or(value, 0))
        if place.region.noise is not None:  # A solver that starts from its last answer never does.
            allowed = jnp.minimum(2 * place.region.noise, MOST_IMPRECISION * jnp.abs(value))
            repeats |= jnp.abs(values[0] - value) <= allowed
        noisy = (values[0] != value) & ~repeats
        is_lower, is_stuck = lowest < value - slack, value >= self.descended_from - slack
        worth = jnp.where(is_stuck, _UNKEPT, _WORTH_A_STEP).astype(value.dtype)
        gains = model.gain * RISE_PER_SLACK > worth
        hides = model.hidden_gain * reading.unit > _CLEAR_GAIN * slack + _CLEAR_SHARE * abs(value)
        stranded = model.is_plateau  # Of a sum of squares, the scan judges the rest.
        if residuals is None:
            is_flat = model.is_flat & ~stencil.held
            stranded = jnp.any(is_flat & has_run_off(place.x, start, place.region.step), axis=0)
            is_blurred = _is_coarse(reading, stencil, place)
        else:
            is_blurred = _is_blurred(reading, model, value)
        is_done = model.is_sound | model.is_rough | (self.passes >= _PASSES_AT_ZERO)
        verdict = first_match(
            (noisy, NOISY),
            *([] if residuals is None else [((value == 0) & is_done, MINIMUM)]),
            (is_finite & model.is_rough, first_match((model.is_walled, WALL), default=ROUGH)),
            (is_lower, DESCENT),
            (~(is_finite & model.is_sound), AGAIN),
            (is_stuck & hides, STALLED),
            (is_stuck & gains, UNSETTLED),
            (gains | hides, DESCENT),
            (stranded & (jnp.abs(value) > slack), STALLED),
            *([] if is_blurred is False else [(is_blurred, BLURRED)]),
            default=MINIMUM,
        )
        progressed = self.descended_from - value > _HEADWAY * jnp.abs(value)
        passes = jnp.where((verdict == DESCENT) & progressed, 1, self.passes + 1)
        is_spent = (verdict <= DESCENT) & (passes >= _MOST_PASSES)
        # The fallback cannot follow a valley that defeats the residuals, and might settle in it.
        crawls = (self.descended_from < jnp.inf) & ~is_stuck & (residuals is not None)
        verdict = first_match((is_spent & crawls, STALLED), (is_spent, UNSETTLED), default=verdict)
        descended_from = jnp.where(verdict == DESCENT, value, self.descended_from)
        new = replace(self, bracket=model.bracket, passes=passes, descended_from=descended_from)
        return new, Outcome(verdict, reading, model)


def _is_blurred(reading: Reading, model: Model, value: Numbers) -> Flags:
    """Whether rounding could hide a valley's slope, or does hide a gain that the residuals promise.

    Residuals that are little more than rounding leave nothing to gain.
    """
    noise, promised = reading.noise * reading.unit, model.hidden_gain * reading.unit
    hides_slope = noise > _MOST_HIDDEN * value * model.unknown_span
    # Otherwise a stopping rule has waived that gain, or the value is on its way to zero.
    sets_slack = reading.noise > 1 / (4 * RISE_PER_SLACK)
    hides_gain = sets_slack & (promised > _MOST_PROMISED * value)
    return (hides_slope | hides_gain) & (noise < _EXACT * value)


def _is_coarse(reading: Reading, stencil: Stencil, place: Place) -> Flags | bool:
    """Whether vast terms cancel, so that a bent valley between them would look like a bowl.

    A value near zero has no scale of its own. The gentlest rise over a parameter's size gives one.
    """
    if (coarse := place.region.coarse) is None:
        return False
    is_clear = reading.lesser >= least_rise(reading.noise)[None]
    gentlest = least_steepness(reading.lesser, is_clear, stencil, place)
    return reading.noise > coarse * jnp.maximum(jnp.abs(place.value) / reading.unit, gentlest)


def _reach(sides: Bases, place: Place) -> Vectors:
    """How far a side may go along each parameter."""
    usual = SHORT_OF_ZERO * reach(place.x, place.region.step)
    widened = _WIDENING * jnp.maximum(jnp.max(jnp.abs(sides), axis=0), place.region.step)
    return jnp.where((place.value < jnp.inf)[None], usual, widened)


def is_rough(verdict: Counts) -> Flags:
    return (verdict == ROUGH) | (verdict == WALL)
