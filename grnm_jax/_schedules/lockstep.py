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
from jaxtyping import Array, Bool, Int

from .._geometry.vertices import row
from .._traced import Traced, calls_back, equations
from .._trees import replace, switch, vary, varying_axes
from .._types import Count, Flag
from . import blocks, machine
from .batch import Batch, Job
from .bundle import Bundle
from .fusion import call_fused
from .machine import Run, Setup
from .slots import InTurn, Masked

_SPARE = -1  # The job of a slot that has none.
_HOT = "walk", "tally", "waiting"  # All that `machine.tell` changes.


class Hardware(NamedTuple):
    slots: int
    access: Masked | InTurn
    waiting_share: float
    free_share: float
    """Plans and refills wait for these shares of the pool. About half of each share sits idle."""
    is_one_kernel: bool = False
    takes_blocks: bool = False
    """Whether a tick evaluates a run's whole block."""


# A vector's worth of runs. With so few, a long last run keeps few lanes waiting.
LANES = [Hardware(slots, InTurn(fuses=False), 0, 0, is_one_kernel=True) for slots in (8, 4)]
# Outside a kernel each operation has a fixed cost, which more runs share.
CPU = Hardware(64, InTurn(fuses=True), 0.1, 0.05)
ACCELERATOR = Hardware(8192, Masked(), 0.1, 0.1)
_MOST_ELEMENTS = 2**26  # In one array of a tick, which bounds the memory for long curves.
_WIDER = 8  # For the local steps, which every run takes. Their leftovers queue for fewer slots.


def on_accelerator(job: Job) -> Hardware:
    # A callback pays for each point, also for those that turn out not to be needed.
    jaxpr = job.objective.jaxpr
    takes_blocks = blocks.takes_blocks(job.setup) and not (jaxpr.effects or calls_back(jaxpr))
    lanes = blocks.lane_counts(job.setup)[1] if takes_blocks else 1
    results = (atom.aval for step in equations(jaxpr) for atom in step.outvars)
    sizes = (getattr(result, "size", 1) for result in results)
    largest = max([job.setup.region.step.size, *(k for k in sizes if not is_symbolic_dim(k))])
    slots = ACCELERATOR.slots * (_WIDER if takes_blocks else 1)
    slots = max(1, min(slots, _MOST_ELEMENTS // (lanes * largest)))
    return ACCELERATOR._replace(slots=slots, takes_blocks=takes_blocks)


class Parked(NamedTuple):
    """A run, or one along each row, in few arrays."""

    hot: Bundle
    cold: Bundle

    @staticmethod
    def of(run: Run) -> "Parked":
        hot = {name: getattr(run, name) for name in _HOT}
        return Parked(Bundle.of(hot), Bundle.of(replace(run, **dict.fromkeys(_HOT))))

    @property
    def run(self) -> Run:
        return replace(self.cold.opened(), **self.hot.opened())


class _Pool(NamedTuple):
    results: Parked
    held: list[jax.Array]
    """Those leaves of the slots' objectives and setups that differ between jobs."""
    runs: Parked
    jobs: Int[Array, " slots"]
    """Which job each slot holds."""
    taken: Count
    """How many jobs have left the queue."""

    @property
    def running(self) -> Bool[Array, " slots"]:
        return self.runs.cold.opened().running & (self.jobs != _SPARE)


def run_lockstep(batch: Batch, first: Parked, hardware: Hardware) -> Parked:
    """Finish every job's run."""
    # Jobs that have already ended, such as invalid ones, never reach the objective.
    running = first.cold.opened().running
    jobs = lax.iota(jnp.int32, batch.size)
    places = jnp.where(running, jnp.cumsum(running, dtype=jnp.int32) - 1, batch.size)
    queue = jobs.at[places].set(jobs, mode="drop")  # A sort would keep it out of JAX's cache.
    drain = functools.partial(_drain, hardware)
    inputs = batch, first, queue, jnp.sum(running, dtype=jnp.int32)
    return call_fused(drain, *inputs) if hardware.is_one_kernel else drain(*inputs)


def _drain(hardware: Hardware, batch: Batch, first: Parked, queue: Array, queued: Count) -> Parked:
    access, varies = hardware.access, batch.varying()._replace(run=None)
    axes = jax.tree.map(lambda flag: 0 if flag else None, varies)

    def load(runs: Parked, place: Count) -> tuple[list[jax.Array], Parked, Count]:
        index = row(queue, place)
        leaves = jax.tree.leaves(batch.job(index)._replace(run=None))
        held = [leaf for leaf, flag in zip(leaves, jax.tree.leaves(varies), strict=True) if flag]
        return held, jax.tree.map(lambda leaf: row(leaf, index), runs), index

    def needs_refill(pool: _Pool) -> Flag:
        free = ~pool.running
        enough = (_share(free) > hardware.free_share) & (pool.taken < queued)
        return jnp.any(free & (pool.jobs != _SPARE)) & (enough | jnp.all(free))

    def refill(pool: _Pool) -> _Pool:
        free = ~pool.running
        results = access.store(free & (pool.jobs != _SPARE), pool.runs, pool.results, pool.jobs)
        places = pool.taken + jnp.cumsum(free, dtype=jnp.int32) - 1
        loads, jobs = free & (places < queued), jnp.where(free, _SPARE, pool.jobs)
        old = pool.held, pool.runs, jobs
        held, runs, jobs = access.update(loads, lambda _, k: load(results, k), old, places, 0)
        return _Pool(results, held, runs, jobs, pool.taken + jnp.sum(loads, dtype=jnp.int32))

    def attend(parked: Parked, setup: Setup) -> Parked:
        setup = blocks.in_pool(setup) if hardware.takes_blocks else setup
        return Parked.of(machine.attend(setup, parked.run))

    def stretch(pool: _Pool) -> _Pool:
        held, whole = iter(pool.held), batch.structure.unflatten(batch.leaves)._replace(run=None)
        job = jax.tree.map(lambda leaf, flag: next(held) if flag else leaf, whole, varies)
        runs = _tick_until_idle(job._replace(run=pool.runs), axes, pool.running, hardware)
        runs = access.update(runs.hot.opened()["waiting"], attend, runs, job.setup, axes.setup)
        # This makes one trip or none. A branch would copy the results.
        return lax.while_loop(needs_refill, refill, pool._replace(runs=runs))

    # With fewer jobs than slots, the spare slots shadow the first job.
    slots = hardware.slots if is_symbolic_dim(batch.size) else min(hardware.slots, batch.size)
    places = lax.iota(jnp.int32, slots)
    each = jax.vmap if isinstance(access, Masked) else lambda f: functools.partial(lax.map, f)
    held, runs, jobs = each(functools.partial(load, first))(jnp.where(places < queued, places, 0))
    jobs, taken = jnp.where(places < queued, jobs, _SPARE), jnp.minimum(queued, slots)
    pool = vary(_Pool(first, held, runs, jobs, taken), varying_axes(batch))
    return lax.while_loop(lambda pool: jnp.any(pool.running), stretch, pool).results


def _tick_until_idle(pool: Job, axes: Job, running: Array, hardware: Hardware) -> Parked:
    most_waiting, cold = hardware.waiting_share * _share(running), pool.run.cold

    def in_lanes(hot: Bundle, active: Array, lanes: int) -> Bundle:
        def tell(hot: Bundle, given: tuple[Setup, Bundle, Any]) -> Bundle:
            setup, cold, results = given
            tell = machine.tell if lanes == 1 else blocks.tell_at_once
            return Parked.of(tell(setup, Parked(hot, cold).run, *results)).hot

        each = jax.vmap(functools.partial(_evaluate, lanes), (axes.objective, axes.setup, 0, 0))
        given = pool.setup, cold, each(pool.objective, pool.setup, Parked(hot, cold).run, ~active)
        return hardware.access.update(active, tell, hot, given, (axes.setup, 0, 0))

    def in_blocks(hot: Bundle, active: Array) -> Bundle:
        """Unless most runs have a long block, those go in parts."""
        short, long = blocks.lane_counts(pool.setup)
        wanted = jax.vmap(blocks.wanted, (axes.setup, 0))(pool.setup, Parked(hot, cold).run)
        are_long = 2 * _share(active & (wanted > short)) > _share(active)
        branches = [functools.partial(in_lanes, hot, active, lanes) for lanes in (short, long)]
        return switch(are_long, branches, hot)

    def tick(carry: tuple[Bundle, Array]) -> tuple[Bundle, Array]:
        hot, active = carry[0], running & ~carry[1]
        hot = in_blocks(hot, active) if hardware.takes_blocks else in_lanes(hot, active, 1)
        return hot, hot.opened()["waiting"]

    def goes_on(carry: tuple[Bundle, Array]) -> Flag:
        return _share(carry[1] & running) <= most_waiting

    return Parked(lax.while_loop(goes_on, tick, (pool.run.hot, running & False))[0], cold)


def _evaluate(lanes: int, objective: Traced, setup: Setup, run: Run, is_idle: Flag) -> Any:
    """What to tell the run. An idle slot repeats its best point, which is known to be allowed."""
    if lanes == 1:
        return objective.at_call(run.tally.nfev)(jnp.where(is_idle, run.tally.x, run.walk.trial))
    points = jnp.where(is_idle, run.tally.x[None], blocks.next_points(setup, run, lanes))
    return points, *blocks.evaluate(objective, run, points)


def _share(flags: Array) -> Array:
    return jnp.mean(flags, dtype=jnp.float32)
