"""The serial schedule: one run after another, with real branches."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from . import machine
from .batch import Batch, Job
from .machine import Run


def serial_schedule() -> Callable[[Batch], Run]:
    """A function that finishes every job of a batch. Its result has one leading axis."""
    # Traced once, however many `vmap`s and platforms ask for it, and freed with its program.
    finish = jax.jit(lambda job: _finish(job))

    def run_serial(batch: Batch) -> Run:
        return lax.map(lambda index: finish(batch.job(index)), lax.iota(jnp.int32, batch.size))

    return run_serial


def _finish(job: Job) -> Run:
    objective, setup, first = job

    def evaluate(run: Run) -> Run:
        return machine.tell(setup, run, *objective.at_call(run.tally.nfev)(run.walk.trial))

    def stretch(run: Run) -> Run:
        return machine.attend(setup, lax.while_loop(lambda run: ~run.waiting, evaluate, run))

    return lax.while_loop(lambda run: run.running, stretch, first)
