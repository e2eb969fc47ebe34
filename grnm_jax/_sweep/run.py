"""A sweep from its arguments to its results."""

import contextlib
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._files.checkpoint import Checkpoint, read_manifest
from .._files.earlier_chunks import without_unknown
from .._files.solutions import describe_form
from .._inputs.functions import explaining_tables
from .._inputs.labels import check_plain_rows
from .._inputs.options import read_driver
from .._inputs.stored import split
from .._solve.callback import listening
from .._solve.solution import Solution, with_names
from . import hosts
from .chunking import CHUNKING_OPTIONS, Chunking, usual_length
from .chunks import ChunkSolver
from .progress import progress_bar
from .reading import labelled_start, read_work
from .results import room_for, solve_chunks
from .resuming import open_checkpoint, writing_alone
from .saved import SavedSweep
from .work import DRIVER_OPTIONS, Work


def run_sweep(
    fun: Any,
    x0: PyTree,
    args: Any,
    options: dict[str, Any],
    shape: tuple[int, ...] | None = None,
    labelled: PyTree = None,
) -> Solution | SavedSweep:
    """`options` are all those of `sweep`.

    The results get the batch's `shape`, and the names in `labelled`, if `x0` has lost those.
    """
    options = dict(options)
    axes = tuple(options.pop(name, None) for name in ("x0_axis", "args_axes", "option_axes"))
    chunking = Chunking(**{name: options.pop(name) for name in CHUNKING_OPTIONS & options.keys()})
    with jax.set_mesh(None):  # A sweep makes its own.
        work, start = read_work(fun, x0, args, options, axes), labelled_start(x0, axes[0])
        driver = read_driver(fun, **{k: work.whole.options[k] for k in DRIVER_OPTIONS})
        hosts.require_same_inputs(work)
        sample = hosts.from_first_host(work, work.valid_rows, 1)
        request = sample.call(0).request()
        check_plain_rows(start, sample.call(0).options, request.layout.whole.size)
        driver = driver.with_intervals(work.whole.options.get("intervals"), start, request)
        with listening(driver, request.layout) as driver:
            with explaining_tables(args):
                staged = sample.staged(request, driver)
            solver = ChunkSolver(staged, request, chunking.local_devices, chunking.chunk_size)
            shape = (work.size,) if shape is None else shape
            start = start if labelled is None else labelled
            return _solve(work, sample, solver, chunking, start, shape)


def _solve(
    work: Work,
    sample: Work,
    solver: ChunkSolver,
    chunking: Chunking,
    start: PyTree,
    shape: tuple[int, ...],
) -> Solution | SavedSweep:
    shapes, form = solver.output.shapes, {}
    result_bytes = sum(math.prod(one.shape) * one.dtype.itemsize for one in shapes.values())
    length = int(
        chunking.chunk_size or usual_length(work.own, result_bytes, solver.capacity, solver.threads)
    )
    if chunking.checkpoint is not None:
        run = solver.output.assemble([np.zeros(one.shape, one.dtype) for one in shapes.values()])
        form = describe_form(with_names(run, start), shape)
    store, length = _open(work, sample, chunking, length, form)

    chunks = split(range(work.size), length)
    own = chunks[jax.process_index() :: jax.process_count()]
    results = room_for(work.size, shapes) if chunking.gather else None
    with contextlib.nullcontext() if store is None else writing_alone(store, work):
        total = sum(map(len, own))
        with hosts.failing_together(), progress_bar(total, chunking.progress) as advance:
            solve_chunks(work, own, solver, store, results, advance)
        if store is not None:
            store.mark_as_checked()
        if results is None:
            assert store is not None
            return SavedSweep(store, form)
    hosts.exchange(results.values(), chunks)
    arrays = [array.reshape(shape + array.shape[1:]) for array in results.values()]
    return with_names(without_unknown(solver.output.assemble(jax.device_put(arrays))), start)


def _open(
    work: Work, sample: Work, chunking: Chunking, length: int, form: dict[str, Any]
) -> tuple[Checkpoint | None, int]:
    """The checkpoint, if there is one, and the length of chunks that all hosts agree on."""
    folder = chunking.checkpoint
    with hosts.failing_together():
        manifest = None if folder is None else read_manifest(folder)
    length = hosts.agreed_length(manifest and manifest.chunk_length, length)
    if jax.process_count() > 1 or (folder is not None and manifest is None):
        sample = hosts.spread_runs(work, sample, length)
    hosts.require_same_objective(sample)
    with hosts.failing_together():
        store = None if folder is None else open_checkpoint(folder, work, sample, length, form)
    return store, length if store is None else store.manifest.chunk_length
