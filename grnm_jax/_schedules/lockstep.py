"""The lockstep schedule: a pool of runs, and one batched objective call per tick.

A run that needs a plan sits out until enough others do too. A finished run's slot goes to the
next job in the queue. Every loop condition is one unbatched scalar.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import min_dim
from jaxtyping import Array, Int

from .._geometry.vertices import row
from .._trees import replace, select, update_if, vary, varying_axes
from .._types import Count, Flag
from . import machine
from .batch import Batch, Job
from .fusion import call_fused
from .machine import Run, Setup

T = TypeVar("T")

# Plans and refills wait for these shares of the pool. About half of each share sits idle.
_WAITING_SHARE = 0.15
_FREE_ONE_IN = 10
_SPARE = -1  # The status of a slot that never had a job.


class Hardware(NamedTuple):
    slots: int
    ticks_per_trip: int
    map: Callable[[Callable[..., Any], tuple[Any, ...]], Callable[..., Any]]
    """Maps the machines' own work over the slots, given `vmap`'s axes."""


def _map_in_turn(function: Callable[..., T], axes: tuple[Any, ...]) -> Callable[..., T]:
    def kernel(*args: Any) -> T:
        def at(slot: Count) -> tuple[Any, ...]:
            def pick(axis: int | None, tree: Any) -> Any:
                return tree if axis is None else jax.tree.map(lambda leaf: row(leaf, slot), tree)

            return jax.tree.map(pick, axes, args, is_leaf=lambda axis: axis is None)

        slots = lax.iota(jnp.int32, args[1].status.shape[0])
        return lax.map(lambda slot: function(*at(slot)), slots)

    return lambda *args: call_fused(kernel, *args)


# A CPU takes the machines in turn, as real branches cost it half as much as masks.
CPU = Hardware(slots=64, ticks_per_trip=1, map=_map_in_turn)
# Each trip of a loop costs an accelerator a launch and a sync.
ACCELERATOR = Hardware(slots=8192, ticks_per_trip=2, map=jax.vmap)


class _Pool(NamedTuple):
    results: Run
    runs: Run
    jobs: Int[Array, " slots"]
    """Which job each slot holds."""
    taken: Count
    """How many jobs have left the queue."""


def run_lockstep(batch: Batch, hardware: Hardware) -> Run:
    """Finish every job. The result has one leading axis."""
    slots = min_dim(hardware.slots, batch.size)
    axes = jax.tree.map(lambda varies: 0 if varies else None, batch.varying())._replace(run=0)
    jobs_at = jax.vmap(batch.job, out_axes=axes)
    first = jobs_at(jnp.arange(batch.size, dtype=jnp.int32)).run
    # Jobs that have already ended, such as invalid ones, never reach the objective.
    queue = jnp.argsort(~first.running, stable=True).astype(jnp.int32)
    queued = jnp.sum(first.running, dtype=jnp.int32)

    def work(pool: _Pool) -> _Pool:
        job = jobs_at(pool.jobs)

        def busy(runs: Run) -> Flag:
            free = jnp.sum(~runs.running, dtype=jnp.int32)
            return (free < slots) & ((pool.taken >= queued) | (free <= slots // _FREE_ONE_IN))

        def stretch(runs: Run) -> Run:
            runs = _tick_until_idle(job._replace(run=runs), axes, hardware)
            return hardware.map(machine.attend, (axes.setup, 0))(job.setup, runs)

        runs = lax.while_loop(busy, stretch, pool.runs)
        free = ~runs.running
        rows = jnp.where(free & (runs.status != _SPARE), pool.jobs, batch.size)
        results = jax.tree.map(
            lambda old, new: old.at[rows].set(new, mode="drop"), pool.results, runs
        )

        place = pool.taken + jnp.cumsum(free, dtype=jnp.int32) - 1
        loads = free & (place < queued)
        jobs = jnp.where(loads, _take(queue, place), pool.jobs)
        runs = jax.vmap(select)(loads, _take(first, jobs), runs)
        return _Pool(results, runs, jobs, pool.taken + jnp.sum(loads, dtype=jnp.int32))

    # With fewer jobs than slots, the spare slots shadow the first job.
    spare = jnp.arange(slots, dtype=jnp.int32) >= queued
    jobs = jnp.where(spare, queue[0], queue[:slots])
    runs = _take(first, jobs)
    runs = replace(runs, status=jnp.where(spare, _SPARE, runs.status))
    pool = vary(_Pool(first, runs, jobs, jnp.minimum(queued, slots)), varying_axes(batch))
    return lax.while_loop(lambda pool: jnp.any(pool.runs.running), work, pool).results


def _tick_until_idle(pool: Job, axes: Job, hardware: Hardware) -> Run:
    most_waiting = _WAITING_SHARE * jnp.sum(pool.run.running, dtype=jnp.float32)

    def with_hot(run: Run, hot: Any) -> Run:
        return replace(run, walk=hot[0], tally=hot[1], waiting=hot[2])

    def evaluate(job: Job) -> Any:
        # An idle slot repeats its best point, which is known to be allowed.
        point = jnp.where(_active(job.run), job.run.walk.trial, job.run.tally.x)
        return job.objective.at_call(job.run.tally.nfev)(point)

    def tell(setup: Setup, run: Run, result: Any) -> Any:
        return update_if(_active(run), lambda: _hot(machine.tell(setup, run, *result)), _hot(run))

    def tick(hot: Any, _: None) -> tuple[Any, None]:
        runs = with_hot(pool.run, hot)
        results = jax.vmap(evaluate, (axes,))(pool._replace(run=runs))
        return hardware.map(tell, (axes.setup, 0, 0))(pool.setup, runs, results), None

    hot = lax.while_loop(
        lambda hot: jnp.sum(hot[2], dtype=jnp.float32) < most_waiting,
        lambda hot: lax.scan(tick, hot, length=hardware.ticks_per_trip, unroll=True)[0],
        _hot(pool.run),
    )
    return with_hot(pool.run, hot)


def _hot(run: Run) -> Any:
    """All that `machine.tell` changes."""
    return run.walk, run.tally, run.waiting


def _active(run: Run) -> Flag:
    return run.running & ~run.waiting


def _take(tree: T, rows: Array) -> T:
    return jax.tree.map(lambda leaf: jnp.take(leaf, rows, axis=0, mode="clip"), tree)
