"""The few runs that are read before the sweep, to check its options and to know its objective."""

import jax
import numpy as np

from . import hosts
from .fingerprint import PROBED_RUNS
from .work import Work


def spread_runs(work: Work, valid: Work, chunk_length: int) -> Work:
    """That valid run, and others from all over the first host's chunks."""
    stride, first = chunk_length * jax.process_count(), valid.read(range(1))
    runs = [k // stride * stride + k % chunk_length for k in work.spread(PROBED_RUNS)[1:]]

    def read_one(run: int) -> list[np.ndarray]:
        try:
            return work.read(range(run, run + 1))
        except (OSError, ValueError):  # To be raised when its chunk is due.
            return first

    def read() -> list[np.ndarray]:
        parts = [first, *map(read_one, runs)]
        return [np.concatenate(rows) for rows in zip(*parts, strict=True)]

    return hosts.from_first_host(work, read, 1 + len(runs))
