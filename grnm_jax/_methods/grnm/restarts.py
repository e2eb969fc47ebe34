"""Restarts at full size, for a rough place without the evolution strategy."""

import equinox as eqx
import jax.numpy as jnp

from ..._geometry.frame import Frame
from ..._geometry.precision import STEPS_PER_SIZE, default_accuracy, magnitude
from ..._geometry.region import Region
from ..._trees import first_match
from ..._types import Count, Flag, Vector
from ..base import Findings
from ..walk import Walk

# How many restarts must get nowhere before a run may end.
_AT_A_KINK, _AT_A_WALL = 1, 6


class Restarts(eqx.Module):
    latest: Vector
    attempts: Count
    """Where the latest restart began, and how many have begun near there."""

    @staticmethod
    def none(walk: Walk) -> "Restarts":
        return Restarts(jnp.full_like(walk.trial, jnp.inf), jnp.int32(0))

    def another(
        self, x: Vector, findings: Findings, region: Region
    ) -> tuple["Restarts", Frame, Flag]:
        """Count a restart at `x`. Also gives its frame, and whether it is called for."""
        size = magnitude(x, region.step)
        moved = jnp.any(jnp.abs(x - self.latest) > default_accuracy(x.dtype) ** 0.5 * size)
        attempts = jnp.where(moved, 0, self.attempts) + 1
        allowed = first_match(
            (findings.is_walled, _AT_A_WALL), (findings.is_rough, _AT_A_KINK), default=0
        )
        # The way on may be a narrow wedge, so each attempt mirrors the axes in another plane.
        normal = jnp.sin(attempts.astype(x.dtype) * jnp.arange(1, x.size + 1, dtype=x.dtype))
        mirror = jnp.eye(x.size, dtype=x.dtype) - 2 * jnp.outer(normal, normal) / jnp.sum(normal**2)
        frame = Frame(mirror, jnp.ones_like(x), size / STEPS_PER_SIZE)
        return Restarts(x, attempts), frame, attempts <= allowed
