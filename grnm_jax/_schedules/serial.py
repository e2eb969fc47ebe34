"""The serial schedule: one run after another, with real branches."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from . import machine, relay
from .batch import Batch, Job
from .machine import Run


def serial_schedule(conclude: Callable[[Job], Any]) -> Callable[[Batch], Any]:
    """A function that finishes and concludes every job of a batch, along one leading axis."""

    # Traced once, however many `vmap`s and platforms ask for it, and freed with its program.
    @jax.jit
    def finish(job: Job) -> Any:
        _, setup, whole = job
        own = relay.entered(setup, whole)
        last = _finish(job._replace(run=relay.taken_over(setup, whole, own)))
        return conclude(job._replace(run=relay.left(setup, whole, own, last)))

    def run_serial(batch: Batch) -> Any:
        if not batch.shape:
            return jax.tree.map(lambda leaf: leaf[None], finish(batch.job(jnp.int32(0))))
        return lax.map(lambda index: finish(batch.job(index)), lax.iota(jnp.int32, batch.size))

    return run_serial


def _finish(job: Job) -> Run:
    objective, setup, first = job

    def evaluate(run: Run) -> Run:
        return machine.tell(setup, run, *objective.at_call(run.tally.nfev)(run.walk.trial))

    def stretch(run: Run) -> Run:
        return machine.attend(setup, lax.while_loop(lambda run: ~run.waiting, evaluate, run))

    return lax.while_loop(lambda run: run.running, stretch, first)
