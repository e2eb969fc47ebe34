"""Telling a smooth minimum, which polls can confirm, from a place that may have fooled them."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._geometry.frame import Frame
from ..._geometry.precision import magnitude, rounding
from ..._geometry.ranking import Ranking
from ..._geometry.region import Region
from ..._geometry.vertices import extent
from ..._trees import first_match
from ..._types import Count, Flag, Scalar, Vector
from .survey import Survey, first_reach

# Files hold these numbers.
SMOOTH, VALLEY, KINK, WALL, STAIRS = range(5)

_THIN = 1e-4


class Findings(eqx.Module):
    """What the survey saw."""

    roughness: Count
    steepness: Vector
    """How far the value would rise if each parameter moved by its own size, were it quadratic."""
    plateau: Bool[Array, " n"]
    """The parameters that matter on one side of the point, and not at all on the other."""

    @staticmethod
    def none(x: Vector) -> "Findings":
        return Findings(jnp.int32(SMOOTH), jnp.zeros_like(x), jnp.zeros(x.shape, bool))


def is_thin(heights: Vector, box: Vector) -> Flag:
    """Given a simplex's |R_ii| within its `box`, and that box relative to the parameters."""
    thinnest = jnp.min(heights) * jnp.min(box) / jnp.max(box)  # A bound makes this zero.
    return (thinnest > 0) & (thinnest < _THIN)


def judge(last: Survey, survey: Ranking, frame: Frame, thin: Flag, region: Region) -> Findings:
    """By how the values grow from the last poll to the survey, whose last frame is `frame`."""
    x, value = survey.vertex(0), survey.values[0]
    poll, reach = last.ranking, first_reach(x, region)
    held = region.near_bound(x, reach)

    def rise(ranking: Ranking, left_out: Flag) -> Scalar:
        moves_there = jnp.any((ranking.simplex != x[None]) & left_out[None], axis=1)
        return jnp.max(jnp.where(moves_there, 0, ranking.values - value))

    near, far = rise(poll, held), rise(survey, held)
    # Near a smooth minimum the rise goes with the square of the distance; at a kink, linearly.
    smooth = far * jnp.max(extent(poll.simplex) / reach) ** 1.5
    clear = 125 * rounding(value)
    roughness = first_match(
        (jnp.isinf(value), SMOOTH),
        (jnp.isinf(near + far), WALL),
        (near > jnp.maximum(smooth, clear), KINK),
        # Rounding can hide the slope along a narrow valley, unless the values go to zero.
        (thin & (jnp.abs(value) > 1e3 * near), VALLEY),
        # The survey widens while the value is level, so a smooth one then rises only a little.
        (rise(survey, frame.units <= 2 * reach) > clear, STAIRS),
        default=SMOOTH,
    )
    rises = jnp.where(survey.simplex != x[None], (survey.values - value)[:, None], 0)
    steepness = jnp.max(rises, axis=0) * (magnitude(x, region.step) / frame.units) ** 2
    return Findings(roughness, jnp.where(held, 0, steepness), last.one_sided & ~held)
