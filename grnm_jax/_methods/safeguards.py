"""What `GRNM()` adds to the published method. `docs/guarantees.md` gives the reasons."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._codes import Status
from .._geometry.frame import Frame
from .._geometry.precision import STEPS_PER_SIZE, default_accuracy, magnitude, smallest_simplex
from .._geometry.ranking import Ranking
from .._geometry.region import Region
from .._geometry.vertices import extent
from .._trees import first_match, replace, select
from .._types import Count, Flag, Scalar, Vector, Vertices
from .walk import Walk

_THINNEST = 1e-2  # A frame's thinnest axis against its widest, each relative to its parameter.
_REGROWTH = 2.0
_WIDENING = 8.0
_THIN = 1e-4
_ATTEMPTS_AT_KINK, _ATTEMPTS_AT_WALL = 1, 6  # Restarts that get nowhere, before a run may end.


def frame_units(simplex: Vertices, region: Region, least: Vector, most: Vector) -> Vector:
    """The simplex's bounding box. A frame inside it is within any tolerance that the box is."""
    x, box = simplex[0], extent(simplex)
    size = magnitude(x, region.step)
    box = jnp.maximum(box, _THINNEST * size * jnp.max(box / size))
    return jnp.maximum(jnp.clip(box, least, most), smallest_simplex(x, region.step))


def regrown(frame: Frame, x: Vector, region: Region) -> Frame:
    """A larger frame for a fresh simplex. Growing after each success is what ends a crawl."""
    units = _REGROWTH * frame.units
    inward = region.point_inward(x, frame.directions * units[None]) / units[None]
    return Frame(inward, frame.lengths, units)


class Survey(eqx.Module):
    """The last check: wider polls along the axes, until each one changes the value.

    A poll too small for the objective to notice fails anywhere, and so proves nothing. Nor does
    one at a kink or a wall, which shows in how the values grow from the poll to the survey.
    """

    unnoticed: Bool[Array, " n"]
    ranking: Ranking
    """The final poll, to report once the survey has found nothing."""
    verdict: Count
    start: Vector
    thin: Flag
    """Whether a simplex since the last restart has shown a very narrow valley."""
    restarted_at: Vector
    attempts: Count
    """How many restarts have begun near `restarted_at`."""

    @staticmethod
    def blank(walk: Walk) -> "Survey":
        nowhere = jnp.full_like(walk.trial, jnp.inf)
        zero = jnp.int32(0)
        unnoticed, thin = jnp.zeros(nowhere.shape, bool), jnp.asarray(False)
        return Survey(unnoticed, walk.ranking, zero, walk.trial, thin, nowhere, zero)

    def noting_shape(self, heights: Vector, units: Vector, size: Vector) -> "Survey":
        """Take the |R_ii| of a simplex in the `units` of its box. A bound makes some zero."""
        thinnest = jnp.min(heights) * jnp.min(units / size) / jnp.max(units / size)
        return replace(self, thin=self.thin | ((thinnest > 0) & (thinnest < _THIN)))

    def opened(self, walk: Walk, region: Region, small: Flag) -> tuple["Survey", Frame]:
        verdict = first_match((small, Status.CONVERGED), default=Status.PRECISION_LIMIT)
        survey = replace(self, ranking=walk.ranking, verdict=verdict)
        return survey, Frame.along_axes(_first_reach(walk.best, region))

    def next_frame(
        self, walk: Walk, frame: Frame, region: Region, paired: Flag
    ) -> tuple["Survey", Frame, Flag]:
        """After a poll that found nothing: the next one, and whether the survey is over."""
        x, value = walk.best, walk.values[0]
        level = walk.values <= value + 4 * jnp.finfo(x.dtype).eps * jnp.abs(value)
        unnoticed = jnp.any((walk.simplex != x[None]) & level[:, None], axis=0)
        unnoticed |= self.unnoticed & paired
        # A start such as 1e-10 says nothing about a parameter's size, so reach at least 1.
        widens = unnoticed & (frame.units < jnp.maximum(magnitude(x, region.step), 1))
        # A parameter that has run off onto a plateau is also tried back at its start.
        back = jnp.abs(x - self.start)
        units = jnp.minimum(_WIDENING * frame.units, jnp.where(frame.units < back, back, jnp.inf))
        wider = replace(frame, units=jnp.where(widens, units, frame.units))
        frame = select(paired, wider, frame).reversed()
        return replace(self, unnoticed=unnoticed), frame, paired & ~jnp.any(widens)

    def restarted(self, walk: Walk, region: Region) -> tuple["Survey", Frame, Flag]:
        """A fresh start at full size, and whether a kink, a wall or a valley calls for one."""
        x, value, reach = walk.best, walk.values[0], _first_reach(walk.best, region)
        held = region.near_bound(x, reach)

        def rise(ranking: Ranking) -> Scalar:
            leaves_bound = jnp.any((ranking.simplex != x[None]) & held[None], axis=1)
            return jnp.max(jnp.where(leaves_bound, 0, ranking.values - value))

        near, far = rise(self.ranking), rise(walk.ranking)
        # Near a smooth minimum the rise goes with the square of the distance; at a kink, linearly.
        smooth = far * jnp.max(extent(self.ranking.simplex) / reach) ** 1.5
        rounding = 1e3 * jnp.finfo(x.dtype).eps * jnp.abs(value)
        allowed = first_match(
            (jnp.isinf(value), 0),
            (jnp.isinf(near + far), _ATTEMPTS_AT_WALL),
            (near > jnp.maximum(smooth, rounding), _ATTEMPTS_AT_KINK),
            # Rounding can hide the slope along a narrow valley, unless the values go to zero.
            (self.thin & (jnp.abs(value) > 1e3 * near), _ATTEMPTS_AT_KINK),
            default=0,
        )
        attempts = jnp.where(jnp.any(jnp.abs(x - self.restarted_at) > reach), 0, self.attempts)

        # The way on may be a narrow wedge, so each attempt mirrors the axes in another plane.
        normal = jnp.sin((1 + attempts).astype(x.dtype) * jnp.arange(1, x.size + 1, dtype=x.dtype))
        mirror = jnp.eye(x.size, dtype=x.dtype) - 2 * jnp.outer(normal, normal) / jnp.sum(normal**2)
        units = magnitude(x, region.step) / STEPS_PER_SIZE
        frame = regrown(Frame(mirror, jnp.ones_like(x), units), x, region)
        survey = replace(self, thin=jnp.asarray(False), restarted_at=x, attempts=attempts + 1)
        return survey, frame, attempts < allowed


def _first_reach(x: Vector, region: Region) -> Vector:
    return default_accuracy(x.dtype) ** 0.5 * magnitude(x, region.step)
