"""Restarts at full size: what the safeguards do at a rough place when cloud steps are off."""

import equinox as eqx
import jax.numpy as jnp

from ..._geometry.frame import Frame
from ..._geometry.precision import STEPS_PER_SIZE, magnitude
from ..._geometry.region import Region
from ..._trees import first_match
from ..._types import Count, Flag, Vector
from ..walk import Walk
from .roughness import KINK, VALLEY, WALL
from .survey import first_reach

# How many restarts must get nowhere before a run may end.
_ATTEMPTS = {VALLEY: 1, KINK: 1, WALL: 6}


class Restarts(eqx.Module):
    latest: Vector
    attempts: Count
    """Where the latest restart began, and how many have begun near there."""

    @staticmethod
    def none(walk: Walk) -> "Restarts":
        return Restarts(jnp.full_like(walk.trial, jnp.inf), jnp.int32(0))

    def another(
        self, x: Vector, roughness: Count, region: Region
    ) -> tuple["Restarts", Frame, Flag]:
        """Count a restart at `x`. Also gives its frame, and whether it is called for."""
        moved = jnp.any(jnp.abs(x - self.latest) > first_reach(x, region))
        attempts = jnp.where(moved, 0, self.attempts) + 1
        allowed = first_match(*((roughness == k, most) for k, most in _ATTEMPTS.items()), default=0)
        # The way on may be a narrow wedge, so each attempt mirrors the axes in another plane.
        normal = jnp.sin(attempts.astype(x.dtype) * jnp.arange(1, x.size + 1, dtype=x.dtype))
        mirror = jnp.eye(x.size, dtype=x.dtype) - 2 * jnp.outer(normal, normal) / jnp.sum(normal**2)
        frame = Frame(mirror, jnp.ones_like(x), magnitude(x, region.step) / STEPS_PER_SIZE)
        return Restarts(x, attempts), frame, attempts <= allowed
