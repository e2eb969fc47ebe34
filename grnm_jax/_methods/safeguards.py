"""What `GRNM()` adds to the published method. `docs/guarantees.md` gives the reasons."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._codes import Status
from .._geometry.frame import Frame
from .._geometry.precision import magnitude, smallest_simplex
from .._geometry.ranking import Ranking
from .._geometry.region import Region
from .._geometry.vertices import extent
from .._trees import first_match, replace, select
from .._types import Count, Flag, Vector, Vertices
from .walk import Walk

_THINNEST = 1e-2  # A frame's thinnest axis against its widest, each relative to its parameter.
_REGROWTH = 2.0
_FIRST_REACH = 1e-4
_WIDENING = 8.0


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

    A poll too small for the objective to notice fails anywhere, and so proves nothing.
    """

    unnoticed: Bool[Array, " n"]
    ranking: Ranking
    """The final poll, to report once the survey has found nothing."""
    verdict: Count

    @staticmethod
    def open(walk: Walk, small: Flag) -> "Survey":
        verdict = first_match((small, Status.CONVERGED), default=Status.PRECISION_LIMIT)
        return Survey(jnp.zeros(walk.trial.shape, bool), walk.ranking, verdict)

    @staticmethod
    def first_frame(x: Vector, region: Region) -> Frame:
        return Frame.along_axes(_FIRST_REACH * magnitude(x, region.step))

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
        wider = replace(frame, units=jnp.where(widens, _WIDENING * frame.units, frame.units))
        frame = select(paired, wider, frame).reversed()
        return replace(self, unnoticed=unnoticed), frame, paired & ~jnp.any(widens)
