"""The serial schedule: one run after another, with real branches."""

import jax
import jax.numpy as jnp
from jax import lax

from .._trees import conform
from . import machine
from .batch import Batch, Job
from .machine import Run


def run_serial(batch: Batch) -> Run:
    """Finish every job. The result has one leading axis."""
    indices = jnp.arange(batch.size, dtype=jnp.int32)
    return lax.map(lambda index: _finish(batch.job(index)), indices)


@jax.jit  # Traced once, however many `vmap`s and platforms ask for it.
def _finish(job: Job) -> Run:
    objective, setup, first = job

    def evaluate(run: Run) -> Run:
        result = objective.at_call(run.tally.nfev)(run.walk.trial)
        return conform(machine.tell(setup, run, *result), run)

    def stretch(run: Run) -> Run:
        # The hot loop holds no planning code, and leaves the method's memory untouched.
        return machine.attend(setup, lax.while_loop(lambda run: ~run.waiting, evaluate, run))

    return lax.while_loop(lambda run: run.running, stretch, first)
