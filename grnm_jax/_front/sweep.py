"""Many solves on all the hardware."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .solution import Solution
from .storage import PathLike
from .sweeping import hosts
from .sweeping.checkpoint import Checkpoint
from .sweeping.chunks import ChunkSolver
from .sweeping.progress import progress_bar
from .sweeping.work import read_work


def sweep(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    x0_axis: PyTree = 0,
    args_axes: PyTree = None,
    option_axes: dict[str, int] | None = None,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    **options: Any,
) -> Solution:
    """Run `minimize` on a batch of starts, data sets or both, on every core, device and host.

    The runs go in chunks, with one compilation for any batch size. A run with bad input ends
    with `Status.INVALID_INPUT`; a fault that all runs share is raised.

    Args:
        fun: As in `minimize`.
        x0: The starts, or one start with `x0_axis=None`.
        args: Further arguments of `fun`.
        x0_axis: The batch axis of `x0`, or None.
        args_axes: The batch axis of each of `args`, or None for one that is shared, as in
            `vmap`'s `in_axes`. By default all are shared.
        option_axes: The batch axis of any of `lower`, `upper`, `step`, `simplex` and `max_evals`
            that differs by run, as in `{"upper": 0}`.
        chunk_size: The most runs in a chunk: the unit of memory, progress and checkpoints.
        devices: The devices to use. Default: all of this host's.
        progress: Whether to show a bar. Default: after two seconds, in a terminal or notebook.
        checkpoint: A folder for finished chunks. The same call resumes from it.
        **options: Any option of `minimize`.

    Returns:
        A `Solution` whose arrays have the runs as their first axis, without `state`.

    Example:
        >>> import grnm_jax as grnm, numpy as np
        >>> targets = np.arange(3.0)
        >>> runs = grnm.sweep(lambda x, a: (x - a) ** 2, 5.0, (targets,), x0_axis=None, args_axes=0)
        >>> np.allclose(runs.x, targets, atol=1e-3)
        True
    """
    if chunk_size is not None and (not isinstance(chunk_size, int | np.integer) or chunk_size < 1):
        raise ValueError(f"`chunk_size` must be a positive integer, got {chunk_size!r}.")
    work = read_work(fun, x0, args, options, (x0_axis, args_axes, option_axes))
    solver = ChunkSolver(work, work.valid_request(), _local(devices), chunk_size)
    workers = solver.threads if jax.process_count() == 1 else 8 * jax.process_count()
    length = int(chunk_size or min(solver.capacity, -(-work.size // workers)))
    store = None if checkpoint is None else Checkpoint(checkpoint, work, length)
    length = length if store is None else store.chunk_length
    hosts.require_agreement(work.size, length)
    chunks = _split(range(work.size), length)

    names = list(solver.output.shapes)
    results = [np.empty((work.size, *a.shape), a.dtype) for a in solver.output.shapes.values()]

    def keep(runs: range, parts: list[np.ndarray]) -> None:
        for result, part in zip(results, parts, strict=True):
            result[runs.start : runs.stop] = part

    def complete(chunk: range) -> int:
        saved = store and store.read(chunk, names)
        if saved:
            keep(chunk, saved)
            return len(chunk)
        for runs in _split(chunk, solver.capacity):  # A checkpoint's chunks may be longer.
            keep(runs, solver.solve(runs))
        if store:
            parts = [result[chunk.start : chunk.stop] for result in results]
            store.write(chunk, dict(zip(names, parts, strict=True)))
        return len(chunk)

    own = hosts.own_chunks(chunks)
    pool = ThreadPoolExecutor(solver.threads)
    try:
        with progress_bar(sum(map(len, own)), progress) as advance:
            for future in as_completed([pool.submit(complete, chunk) for chunk in own]):
                advance(future.result())
    finally:
        pool.shutdown(cancel_futures=True)  # After Ctrl-C, chunks under way still get saved.
    hosts.exchange(results, chunks)
    return solver.output.assemble(jax.device_put(results))


def _split(runs: range, length: int) -> list[range]:
    return [runs[start : start + length] for start in range(0, len(runs), length)]


def _local(devices: Sequence[Any] | None) -> list[Any]:
    if devices is None:
        return jax.local_devices()
    if not isinstance(devices, Sequence) or not all(isinstance(d, jax.Device) for d in devices):
        raise TypeError(f"`devices` must be a list such as `jax.devices()[:2]`, got {devices!r}.")
    local = [d for d in dict.fromkeys(devices) if d.process_index == jax.process_index()]
    if not local:
        raise ValueError("`devices` must include at least one device of this host.")
    return local
