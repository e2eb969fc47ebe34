"""The fixed-shape simplex method."""

from collections.abc import Iterator

import jax.numpy as jnp

from .._checks import Requirement
from .._codes import Step
from .._geometry.region import Region
from .._geometry.vertices import row
from .._trees import replace, select
from .._types import Flag, Scalar, Setting, Vector, Vertices
from ..simplex import regular
from . import walk as moves
from .base import Method, Plan, end_or, within
from .walk import Walk


class Spendley(Method[None]):
    """Reflect the worst vertex, or else the second worst, or else shrink.

    The simplex starts regular, with edges of length `step`, and never changes shape. So the
    method is slow on badly scaled problems. Success means only that the simplex is small.

    Reference: Spendley, Hext and Himsworth, Technometrics 4, 1962.
    """

    shrink: Setting = 0.5

    def _requirements(self) -> Iterator[Requirement]:
        yield from within("shrink", self.shrink, 0, 1)

    def _default_step(self, x0: Vector, region: Region) -> Vector:
        return jnp.where(x0 == 0, 0.25, 0.25 * x0)

    def _first_simplex(self, x0: Vector, step: Vector, region: Region) -> Vertices:
        return regular(x0, step)

    def _start(self, simplex: Vertices, region: Region) -> tuple[Walk, None]:
        return moves.first_walk(simplex, iterations_left=1), None

    def _tell(self, walk: Walk, memory: None, region: Region, value: Scalar) -> Walk:
        worst = len(walk.values) - 1
        rejected = (walk.move == moves.PROBE) & ~(value < row(walk.values, walk.replaced))
        gives_up = rejected & (walk.replaced < worst)
        new = moves.absorb(walk, value, discard=rejected)
        replaced = jnp.where(rejected, worst - 1, worst)
        point = region.clip(new.ranking.along_line(1.0, replaced))
        # `step` must still name the iteration that just ended.
        step = jnp.where(walk.move == moves.PROBE, int(Step.REFLECT), walk.step)
        paused = replace(new, move=jnp.where(gives_up, moves.PLAN, new.move))
        reflection = moves.probe(new, point, step, replaced)
        return select(gives_up | (new.move == moves.FILL), paused, reflection)

    def _plan(self, walk: Walk, memory: None, region: Region, small: Flag) -> Plan:
        return end_or(walk, memory, region, small, moves.shrink(walk, self.shrink, region.clip, 1))
