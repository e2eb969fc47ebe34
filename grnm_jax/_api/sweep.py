"""Many solves on all the hardware."""

from collections.abc import Callable, Sequence
from typing import Any

from jaxtyping import PyTree

from .._files.archive import PathLike
from .._solve.solution import Solution
from .._sweep.run import run_sweep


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
    gather: bool = True,
    **options: Any,
) -> Solution | Any:
    """Run `minimize` on a batch of starts, data sets or both, on every core, device and host.

    The runs go in chunks, with one compilation for any batch size. A run with bad input ends
    with `Status.INVALID_INPUT`; a fault that all runs share is raised. An array that is not in
    memory, such as a memory map or one of Zarr, h5py or Dask, is read a chunk at a time.

    Args:
        fun: As in `minimize`.
        x0: The starts, along an axis or in a list; or one start, with `x0_axis=None`.
        args: Further arguments of `fun`.
        x0_axis: The batch axis of `x0`, or None.
        args_axes: The batch axis of each of `args`, or None for one that is shared, as in
            `vmap`'s `in_axes`. By default all are shared.
        option_axes: The batch axis of any of `lower`, `upper`, `step`, `simplex`, `max_evals` and
            `key` that differs by run, as in `{"upper": 0}`. A shared `key` gives each run a
            stream of its own.
        chunk_size: The most runs in a chunk: the unit of memory, progress and checkpoints.
        devices: The devices to use. Default: all of this host's.
        progress: Whether to show a bar. Default: after two seconds, in a terminal or notebook.
        checkpoint: A folder for finished chunks. The same call resumes from it.
        gather: If False, the results stay in `checkpoint`, and take no memory.
        **options: Any option of `minimize`.

    Returns:
        A `Solution` whose arrays have the runs as their first axis, without `state`. With
        `gather=False`, a `SavedSweep`.

    Example:
        >>> import grnm_jax as grnm, numpy as np
        >>> targets = np.arange(3.0)
        >>> runs = grnm.sweep(lambda x, a: (x - a) ** 2, 5.0, (targets,), x0_axis=None, args_axes=0)
        >>> np.allclose(runs.x, targets, atol=1e-3)
        True
    """
    options |= dict(x0_axis=x0_axis, args_axes=args_axes, option_axes=option_axes, gather=gather)
    options |= dict(
        chunk_size=chunk_size, devices=devices, progress=progress, checkpoint=checkpoint
    )
    return run_sweep(fun, x0, args, options)
