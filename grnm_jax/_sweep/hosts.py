"""Sharing a sweep among the processes of `jax.distributed`. They talk only to start and to end."""

import json
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from .._files.checkpoint import Fingerprint, agree


def own_chunks(chunks: list[range]) -> list[range]:
    return chunks[jax.process_index() :: jax.process_count()]


def require_same_call(own: Fingerprint) -> None:
    """Raise on every host unless they were all given the same sweep."""
    if jax.process_count() == 1:
        return
    calls = _from_all([own.inputs, own.values.tolist()])
    for host, (inputs, values) in enumerate(calls):
        first_inputs, first_values = calls[0]
        names = sorted(inputs.keys() | first_inputs.keys(), key=lambda name: name == "batch")
        differing = [f"`{name}`" for name in names if inputs.get(name) != first_inputs.get(name)]
        # Other hardware may round otherwise, so traces and their constants are not compared.
        if not (differing or agree(np.array(values, own.values.dtype), np.array(first_values))):
            differing = ["`fun` or `constraints`"]
        if differing:
            raise ValueError(
                "Every host must pass `sweep` the same input, with the whole batch, but hosts 0"
                f" and {host} differ in {differing[0]}. If it is random, give them one seed."
            )


def _from_all(value: Any) -> list[Any]:
    """Each host's value, through JSON."""
    text = json.dumps(value).encode()
    longest = int(multihost_utils.process_allgather(np.int32(len(text))).max())
    texts = multihost_utils.process_allgather(np.frombuffer(text.ljust(longest), np.uint8))
    return [json.loads(row.tobytes()) for row in texts]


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
