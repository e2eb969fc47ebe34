"""Restarts at full size, where a kink, a wall or a narrow valley may have fooled the polls."""

import equinox as eqx
import jax.numpy as jnp

from ..._geometry.frame import Frame
from ..._geometry.precision import STEPS_PER_SIZE, magnitude
from ..._geometry.ranking import Ranking
from ..._geometry.region import Region
from ..._geometry.vertices import extent
from ..._trees import first_match, replace
from ..._types import Count, Flag, Scalar, Vector
from ..walk import Walk
from .survey import first_reach

_THIN = 1e-4
_ATTEMPTS_AT_KINK, _ATTEMPTS_AT_WALL = 1, 6  # Restarts that get nowhere, before a run may end.


class Restarts(eqx.Module):
    thin: Flag
    """Whether a simplex since the last restart has shown a very narrow valley."""
    latest: Vector
    attempts: Count
    """Where the latest restart began, and how many have begun near there."""

    @staticmethod
    def none(walk: Walk) -> "Restarts":
        return Restarts(jnp.asarray(False), jnp.full_like(walk.trial, jnp.inf), jnp.int32(0))

    def noting_shape(self, heights: Vector, box: Vector) -> "Restarts":
        """Take a simplex's |R_ii| within its `box`, and that box relative to the parameters."""
        thinnest = jnp.min(heights) * jnp.min(box) / jnp.max(box)  # A bound makes this zero.
        return replace(self, thin=self.thin | ((thinnest > 0) & (thinnest < _THIN)))

    def are_called_for(self, poll: Ranking, survey: Walk, region: Region) -> Flag:
        """Judge the roughness by how the values grow from the last poll to the survey."""
        x, value, reach = survey.best, survey.values[0], first_reach(survey.best, region)
        held = region.near_bound(x, reach)

        def rise(ranking: Ranking) -> Scalar:
            leaves_bound = jnp.any((ranking.simplex != x[None]) & held[None], axis=1)
            return jnp.max(jnp.where(leaves_bound, 0, ranking.values - value))

        near, far = rise(poll), rise(survey.ranking)
        # Near a smooth minimum the rise goes with the square of the distance; at a kink, linearly.
        smooth = far * jnp.max(extent(poll.simplex) / reach) ** 1.5
        rounding = 1e3 * jnp.finfo(x.dtype).eps * jnp.abs(value)
        allowed = first_match(
            (jnp.isinf(value), 0),
            (jnp.isinf(near + far), _ATTEMPTS_AT_WALL),
            (near > jnp.maximum(smooth, rounding), _ATTEMPTS_AT_KINK),
            # Rounding can hide the slope along a narrow valley, unless the values go to zero.
            (self.thin & (jnp.abs(value) > 1e3 * near), _ATTEMPTS_AT_KINK),
            default=0,
        )
        return self._attempts_near(x, region) < allowed

    def another(self, x: Vector, region: Region) -> tuple["Restarts", Frame]:
        """Count a restart at `x`, and give its frame."""
        attempts = self._attempts_near(x, region) + 1
        # The way on may be a narrow wedge, so each attempt mirrors the axes in another plane.
        normal = jnp.sin(attempts.astype(x.dtype) * jnp.arange(1, x.size + 1, dtype=x.dtype))
        mirror = jnp.eye(x.size, dtype=x.dtype) - 2 * jnp.outer(normal, normal) / jnp.sum(normal**2)
        frame = Frame(mirror, jnp.ones_like(x), magnitude(x, region.step) / STEPS_PER_SIZE)
        return Restarts(jnp.asarray(False), x, attempts), frame

    def _attempts_near(self, x: Vector, region: Region) -> Count:
        moved = jnp.any(jnp.abs(x - self.latest) > first_reach(x, region))
        return jnp.where(moved, 0, self.attempts)
