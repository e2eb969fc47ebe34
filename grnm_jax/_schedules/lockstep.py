"""The lockstep schedule: a pool of runs, and one batched objective call per tick.

A run that needs a plan sits out until enough others do too. A finished run's slot goes to the
next job in the queue. Every loop condition is one unbatched scalar.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.export import is_symbolic_dim
from jaxtyping import Array, Int

from .._geometry.vertices import rows_at
from .._trees import replace, vary, varying_axes
from .._types import Count, Flag
from . import machine
from .batch import Batch, Job
from .fusion import call_fused
from .machine import Run, Setup
from .slots import InTurn, Masked, Slots

_SPARE = -1  # The status of a slot without a job.
_HOT = "walk", "tally", "waiting"  # All that `machine.tell` changes.


class Hardware(NamedTuple):
    slots: int
    access: Slots
    waiting_share: float
    free_share: float
    """Plans and refills wait for these shares of the pool. About half of each share sits idle."""
    is_one_kernel: bool = False


# A vector's worth of runs. With so few, a long last run keeps few lanes waiting.
LANES = [Hardware(slots, InTurn(fuses=False), 0, 0, is_one_kernel=True) for slots in (8, 4)]
# Outside a kernel each operation has a fixed cost, which more runs share.
CPU = Hardware(64, InTurn(fuses=True), 0.1, 0.05)
ACCELERATOR = Hardware(8192, Masked(), 0.1, 0.1)


class _Pool(NamedTuple):
    results: Run
    held: list[jax.Array]
    """Those leaves of the slots' objectives and setups that differ between jobs."""
    runs: Run
    jobs: Int[Array, " slots"]
    """Which job each slot holds."""
    taken: Count
    """How many jobs have left the queue."""


def run_lockstep(batch: Batch, hardware: Hardware) -> Run:
    """Finish every job. The result has one leading axis."""
    first = batch.runs()
    # Jobs that have already ended, such as invalid ones, never reach the objective.
    queue = jnp.argsort(~first.running, stable=True).astype(jnp.int32)
    queued = jnp.sum(first.running, dtype=jnp.int32)

    # With fewer jobs than slots, the spare slots shadow the first job.
    slots = hardware.slots if is_symbolic_dim(batch.size) else min(hardware.slots, batch.size)
    spare = jnp.arange(slots, dtype=jnp.int32) >= queued
    jobs = rows_at(queue, jnp.where(spare, 0, jnp.arange(slots, dtype=jnp.int32)))
    held, runs = jax.vmap(functools.partial(_own, batch))(jobs)
    runs = replace(runs, status=jnp.where(spare, _SPARE, runs.status))
    pool = vary(_Pool(first, held, runs, jobs, jnp.minimum(queued, slots)), varying_axes(batch))
    drain = functools.partial(_drain, hardware)
    inputs = batch, pool, queue, queued
    return call_fused(drain, *inputs) if hardware.is_one_kernel else drain(*inputs)


def _drain(hardware: Hardware, batch: Batch, pool: _Pool, queue: Array, queued: Count) -> Run:
    access = hardware.access
    axes = jax.tree.map(lambda varies: 0 if varies else None, batch.varying())._replace(run=0)

    def load(_: Any, place: Count) -> Any:
        index = lax.dynamic_index_in_dim(queue, place, keepdims=False)
        return *_own(batch, index), index

    def needs_refill(pool: _Pool) -> Flag:
        free = ~pool.runs.running
        enough = (_share(free) > hardware.free_share) & (pool.taken < queued)
        return jnp.any(free & (pool.runs.status != _SPARE)) & (enough | jnp.all(free))

    def refill(pool: _Pool) -> _Pool:
        runs, free = pool.runs, ~pool.runs.running
        results = access.store(free & (runs.status != _SPARE), runs, pool.results, pool.jobs)
        runs = replace(runs, status=jnp.where(free, _SPARE, runs.status))
        places = pool.taken + jnp.cumsum(free, dtype=jnp.int32) - 1
        loads = free & (places < queued)
        held, runs, jobs = access.update(loads, load, (pool.held, runs, pool.jobs), places, 0)
        return _Pool(results, held, runs, jobs, pool.taken + jnp.sum(loads, dtype=jnp.int32))

    def stretch(pool: _Pool) -> _Pool:
        job = _pooled(batch, pool)
        runs = _tick_until_idle(job, axes, hardware)
        runs = access.update(runs.waiting, _attend, runs, job.setup, axes.setup)
        # This makes one trip or none. A branch would copy the results.
        return lax.while_loop(needs_refill, refill, pool._replace(runs=runs))

    return lax.while_loop(lambda pool: jnp.any(pool.runs.running), stretch, pool).results


def _own(batch: Batch, index: Count) -> tuple[list[jax.Array], Run]:
    job = batch.job(index)
    pairs = zip(
        *(jax.tree.leaves(tree._replace(run=None)) for tree in (job, batch.varying())), strict=True
    )
    return [leaf for leaf, varies in pairs if varies], job.run


def _pooled(batch: Batch, pool: _Pool) -> Job:
    held, whole = iter(pool.held), batch.structure.unflatten(batch.leaves)
    fixed = (tree._replace(run=None) for tree in (whole, batch.varying()))
    job = jax.tree.map(lambda leaf, varies: next(held) if varies else leaf, *fixed)
    return job._replace(run=pool.runs)


def _tick_until_idle(pool: Job, axes: Job, hardware: Hardware) -> Run:
    most_waiting = hardware.waiting_share * _share(pool.run.running)
    cold = replace(pool.run, **dict.fromkeys(_HOT))

    def evaluate(job: Job) -> Any:
        # An idle slot repeats its best point, which is known to be allowed.
        point = jnp.where(_active(job.run), job.run.walk.trial, job.run.tally.x)
        return job.objective.at_call(job.run.tally.nfev)(point)

    def tell(hot: dict[str, Any], given: tuple[Setup, Run, Any]) -> dict[str, Any]:
        setup, cold, result = given
        return _hot(machine.tell(setup, replace(cold, **hot), *result))

    def tick(hot: dict[str, Any]) -> dict[str, Any]:
        runs = replace(cold, **hot)
        given = pool.setup, cold, jax.vmap(evaluate, (axes,))(pool._replace(run=runs))
        return hardware.access.update(_active(runs), tell, hot, given, (axes.setup, 0, 0))

    hot = lax.while_loop(lambda hot: _share(hot["waiting"]) <= most_waiting, tick, _hot(pool.run))
    return replace(cold, **hot)


def _attend(run: Run, setup: Setup) -> Run:
    return machine.attend(setup, run)


def _hot(run: Run) -> dict[str, Any]:
    return {name: getattr(run, name) for name in _HOT}


def _active(run: Run) -> Flag:
    return run.running & ~run.waiting


def _share(flags: Array) -> Array:
    return jnp.mean(flags, dtype=jnp.float32)
