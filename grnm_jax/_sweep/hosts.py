"""Sharing a sweep among the processes of `jax.distributed`. They talk only at the end."""

import jax
import numpy as np
from jax.experimental import multihost_utils


def own_chunks(chunks: list[range]) -> list[range]:
    return chunks[jax.process_index() :: jax.process_count()]


def require_agreement(size: int, chunk_length: int) -> None:
    """Raise on every host unless they all split the same batch in the same way."""
    if jax.process_count() > 1:
        plans = multihost_utils.process_allgather(np.array([size, chunk_length], np.int32))
        if np.any(plans != plans[0]):
            raise ValueError(
                "Every host must pass `sweep` the whole batch and the same `chunk_size`, but"
                f" their (runs, runs per chunk) are {plans.tolist()}."
            )


def exchange(results: list[np.ndarray], chunks: list[range]) -> None:
    """Fill in the rows that other hosts solved."""
    hosts = jax.process_count()
    if hosts == 1:
        return
    shares = [np.array([run for c in chunks[k::hosts] for run in c], int) for k in range(hosts)]
    own = np.resize(shares[jax.process_index()], len(shares[0]))
    for result in results:
        if result.size:
            # As bytes, so that no dtype is narrowed on the way.
            parts = multihost_utils.process_allgather(result[own].reshape(-1).view(np.uint8))
            for share, part in zip(shares, parts, strict=True):
                result[share] = part.view(result.dtype).reshape(-1, *result.shape[1:])[: len(share)]
