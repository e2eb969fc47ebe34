"""O'Neill's factorial test and restart."""

from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp

from .._checks import Requirement
from .._codes import Status, Step
from .._geometry.region import Region
from .._trees import first_match, select
from .._types import Count, Scalar, Setting
from ..simplex import axis
from . import walk as moves
from .base import Plan, within
from .restart import Finding, Restart
from .walk import Walk


class Memory(eqx.Module):
    tried: Count
    """How many of the test's points have been evaluated."""
    best_value: Scalar


class ONeillRestart(Restart):
    """Before stopping, try a short step both ways along each axis. Restart if one is better.

    The test takes at most 2n evaluations. Reference: O'Neill, Applied Statistics 20, 1971.
    """

    epsilon: Setting = 1e-3
    """The size of the test's steps and of the new simplex, against the first step."""
    max_restarts: Setting = jnp.inf
    """When the test fails again after this many, the run ends with `Status.STAGNATED`."""

    def _requirements(self) -> Iterator[Requirement]:
        yield from within("epsilon", self.epsilon, 0, jnp.inf)
        yield from super()._requirements()

    def _first_memory(self, walk: Walk) -> Memory:
        return Memory(jnp.int32(0), walk.last_value)

    def _test(self, usual: Plan, walk: Walk, region: Region) -> Finding:
        tried, x = usual.memory.tried, walk.best
        step = self.epsilon * region.step
        found = (tried > 0) & (walk.values[0] < usual.memory.best_value)
        tests = (usual.status == int(Status.CONVERGED)) & (tried < 2 * x.size) & ~found

        on_axis = jnp.arange(x.size, dtype=jnp.int32) == tried // 2
        point = x + jnp.where(on_axis, jnp.where(tried % 2 == 0, step, -step), 0)
        test = moves.probe(walk, region.clip(point), Step.POLL, replaced=0)
        fresh = region.clip(axis(x, region.fit_step(x, step))[1:])
        restart = moves.fill(walk, fresh, Step.RESTART, moves.FOREVER)
        plan = Plan(
            select(tests, test, usual.walk),
            Memory(jnp.where(tests, tried + 1, 0), walk.values[0]),
            first_match((tests, Status.RUNNING), default=usual.status),
        )
        return Finding(plan, found, restart)
