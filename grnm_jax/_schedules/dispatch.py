"""The batching rule: `vmap` hands over a whole batch, and a schedule runs it."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.custom_batching import custom_vmap

from .._trees import vary, varying_axes
from . import relay
from .batch import Batch, Job
from .choice import Schedule, auto_on_cpu, can_be_batched, lockstep_on_cpu
from .fusion import call_fused
from .lockstep import ACCELERATOR, Hardware, run_lockstep
from .machine import Run
from .platforms import by_platform
from .serial import serial_schedule

T = TypeVar("T")


def finish(job: Job, schedule: Schedule, conclude: Callable[[Job], T]) -> T:
    """Run a job to the end of its stage, and `conclude` it.

    That is then part of the kernel. Outside one, each small operation takes long to compile.
    """
    job = Job(job.objective, *vary((job.setup, job.run), varying_axes(job)))
    leaves, structure = jax.tree.flatten(job)
    run_batch = functools.partial(
        _run, schedule=schedule, conclude=conclude, run_serial=serial_schedule(conclude)
    )
    return _finish_batch(Batch(leaves, structure, (), ((),) * len(leaves)), run_batch)


def _finish_batch(batch: Batch, run_batch: Callable[[Batch], T]) -> T:
    structure, shape, mapped = batch.structure, batch.shape, batch.mapped

    @custom_vmap
    def run(leaves: list[jax.Array]) -> T:
        return run_batch(Batch(leaves, structure, shape, mapped))

    @run.def_vmap
    def add_axis(size: int, batched: Any, leaves: list[jax.Array]) -> tuple[T, Any]:
        wider = tuple((new, *old) for new, old in zip(batched[0], mapped, strict=True))
        runs = _finish_batch(Batch(leaves, structure, (size, *shape), wider), run_batch)
        return runs, jax.tree.map(lambda _: True, runs)

    return run(batch.leaves)


def _run(
    batch: Batch, schedule: Schedule, conclude: Callable[[Job], T], run_serial: Callable[[Batch], T]
) -> T:
    if not batch.shape:
        schedule = "serial"

    def in_lockstep(batch: Batch, hardware: Hardware) -> T:
        def begin(job: Job) -> Run:
            return relay.taken_over(job.setup, job.run, relay.entered(job.setup, job.run))

        def end(job: Job, last: Run) -> T:
            own = relay.entered(job.setup, job.run)
            return conclude(job._replace(run=relay.left(job.setup, job.run, own, last)))

        return batch.map(end, run_lockstep(batch.with_runs(batch.map(begin)), hardware))

    def on_cpu(batch: Batch) -> T:
        choose = {"lockstep": lockstep_on_cpu, "auto": auto_on_cpu}.get(schedule)
        hardware = None if choose is None else choose(batch)
        return call_fused(run_serial, batch) if hardware is None else in_lockstep(batch, hardware)

    def elsewhere(batch: Batch) -> T:
        if schedule == "serial" or (schedule == "auto" and not can_be_batched(batch)):
            return run_serial(batch)
        return in_lockstep(batch, ACCELERATOR)

    # JAX 0.10 tells no mesh from an empty one, and would trace again for a batching rule.
    with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
        results = batch.map(conclude) if batch.size == 0 else by_platform(batch, on_cpu, elsewhere)
    return batch.on_grid(results)
