"""Kelley's and O'Neill's restarts of Nelder-Mead, which share a count, a limit and an ending."""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from .. import simplex
from .._checks import Requirement, Settings
from .._codes import Status, Step
from .._geometry.region import Region
from .._trees import first_match, select
from .._types import Count, Flag, Scalar, Setting, Vector
from . import walk as moves
from .base import Plan, within
from .walk import Walk


class Memory(eqx.Module):
    test: Any
    restarts: Count


class Finding(NamedTuple):
    plan: Plan
    """How to go on unless the test has `failed`, with the test's new memory."""
    failed: Flag
    restart: Walk


class Restart(Settings):
    """A test that interrupts Nelder-Mead, and the fresh simplex that follows when it fails."""

    max_restarts: eqx.AbstractVar[Setting]

    # How many iterations may pass between tests.
    _iterations_per_plan: ClassVar[int] = moves.FOREVER

    @abc.abstractmethod
    def _first_memory(self, walk: Walk) -> Any: ...

    @abc.abstractmethod
    def _test(self, usual: Plan, walk: Walk, region: Region) -> Finding: ...

    def _requirements(self) -> Iterator[Requirement]:
        yield self.max_restarts >= 0, "`max_restarts` must be zero or more."

    def _start(self, walk: Walk) -> Memory:
        return Memory(self._first_memory(walk), jnp.int32(0))

    def _revise(self, usual: Plan, walk: Walk, region: Region) -> Plan:
        """Keep or overrule the plan that Nelder-Mead alone would follow from `walk`."""
        old: Memory = usual.memory
        plan, failed, restart = self._test(usual._replace(memory=old.test), walk, region)
        stagnated = failed & (old.restarts.astype(walk.trial.dtype) >= self.max_restarts)
        return Plan(
            select(stagnated, walk, select(failed, restart, plan.walk)),
            Memory(plan.memory, old.restarts + failed.astype(jnp.int32)),
            first_match(
                (stagnated, Status.STAGNATED), (failed, Status.RUNNING), default=plan.status
            ),
        )


class _KelleyMemory(eqx.Module):
    mean: Scalar
    gradient: Vector
    shortest: Scalar
    """The mean value, simplex gradient and σ− of the previous simplex."""
    alpha: Scalar


class KelleyRestart(Restart):
    """Restart when the mean value falls by less than `alpha * |simplex gradient|²`.

    The new simplex is smaller and orthogonal, and points downhill. When the test fails again
    after `max_restarts` restarts, the run ends with `Status.STAGNATED`.

    Reference: Kelley, SIAM Journal on Optimization 10, 1999.
    """

    alpha: Setting = 1e-4
    max_restarts: Setting = 3
    normalise: bool = eqx.field(static=True, default=True)
    """Scale `alpha` by σ+ / |gradient| of the first simplex, to free the test of units."""

    _iterations_per_plan: ClassVar[int] = 1

    def _requirements(self) -> Iterator[Requirement]:
        yield from within("alpha", self.alpha, 0, jnp.inf)
        yield from super()._requirements()

    def _first_memory(self, walk: Walk) -> _KelleyMemory:
        unknown = jnp.full_like(walk.last_value, jnp.nan)
        return _KelleyMemory(unknown, jnp.zeros_like(walk.trial), unknown, unknown)

    def _test(self, usual: Plan, walk: Walk, region: Region) -> Finding:
        old: _KelleyMemory = usual.memory
        x, values = walk.best, walk.values
        mean, gradient = jnp.mean(values), simplex.gradient(walk.simplex, values)
        alpha = self.alpha
        if self.normalise:
            alpha = alpha * simplex.sigma_plus(walk.simplex) / jnp.sqrt(jnp.sum(gradient**2))
        alpha = jnp.where(jnp.isfinite(old.alpha) & (old.alpha > 0), old.alpha, alpha)

        # Equation (3.1). Values that differ by rounding alone say nothing about the gradient.
        tested = walk.ended & (walk.step >= moves.REFLECT) & (walk.step <= moves.INSIDE)
        resolved = values[-1] - values[0] > 1e3 * jnp.finfo(x.dtype).eps * jnp.abs(values[0])
        wanted = alpha * jnp.sum(old.gradient**2)
        slow = jnp.isfinite(wanted) & (old.mean - mean <= wanted)
        failed = tested & resolved & slow & (usual.status == int(Status.RUNNING))

        # Equation (3.5), with the sign that steps against the gradient.
        step = region.fit_step(x, jnp.where(old.gradient > 0, -0.5, 0.5) * old.shortest)
        restart = moves.fill(walk, region.clip(simplex.axis(x, step)[1:]), Step.RESTART)
        memory = _KelleyMemory(mean, gradient, simplex.sigma_minus(walk.simplex), alpha)
        return Finding(usual._replace(memory=memory), failed, restart)


class _ONeillMemory(eqx.Module):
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

    def _first_memory(self, walk: Walk) -> _ONeillMemory:
        return _ONeillMemory(jnp.int32(0), walk.last_value)

    def _test(self, usual: Plan, walk: Walk, region: Region) -> Finding:
        tried, x = usual.memory.tried, walk.best
        step = self.epsilon * region.step
        found = (tried > 0) & (walk.values[0] < usual.memory.best_value)
        tests = (usual.status == int(Status.CONVERGED)) & (tried < 2 * x.size) & ~found

        on_axis = jnp.arange(x.size, dtype=jnp.int32) == tried // 2
        point = x + jnp.where(on_axis, jnp.where(tried % 2 == 0, step, -step), 0)
        test = moves.probe(walk, region.clip(point), Step.POLL, replaced=0)
        fresh = region.clip(simplex.axis(x, region.fit_step(x, step))[1:])
        restart = moves.fill(walk, fresh, Step.RESTART, moves.FOREVER)
        plan = Plan(
            select(tests, test, usual.walk),
            _ONeillMemory(jnp.where(tests, tried + 1, 0), walk.values[0]),
            first_match((tests, Status.RUNNING), default=usual.status),
        )
        return Finding(plan, found, restart)
