"""Solving any part of a sweep's runs, with one compilation for each stage that they need."""

import itertools
import os
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._inputs.options import Request
from .._inputs.stored import row_bytes
from .._memo import Packed, tags_in
from .programs import AXIS, Program, interval_program, stage_program
from .work import Work, typed_like

_CPU_ROWS = 1024  # Each call costs a millisecond. A short chunk is padded, at a microsecond a row.
_ACCELERATOR_ROWS = 65536
_MOST_BYTES = 2**27  # Of one device's share of a chunk.
_REFITS_PER_ROW = 16  # With more, chunks are shorter, so that the progress bar keeps moving.
_FEW_BYTES = 1024  # Sending these with each chunk is quicker than placing them once.


class ChunkSolver:
    """Solves any runs, up to `capacity` of them. Threads may share it."""

    def __init__(self, work: Work, request: Request, devices: list[Any], chunk_size: int | None):
        """`work` has been staged. It need hold only a sample of the runs."""
        packed, mesh = Packed.of(work.whole), Mesh(np.array(devices), AXIS)
        mapped = tuple(itertools.compress(work.mapped, map(eqx.is_array, work.leaves)))
        self.capacity = _rows_per_device(work, request, devices, chunk_size) * len(devices)
        self.threads = max(1, _cores() // len(devices)) if devices[0].platform == "cpu" else 1
        inputs = tuple(
            jax.ShapeDtypeStruct(
                (self.capacity, *array.shape[1:]) if flag else array.shape,
                jax.dtypes.canonicalize_dtype(array.dtype, allow_extended_dtype=True),
                weak_type=getattr(array, "weak_type", False),
            )
            for array, flag in zip(packed.arrays, mapped, strict=True)
        )
        x64 = bool(jax.config.read("jax_enable_x64"))
        self._program = Program(
            packed.structure, packed.others, mapped, inputs, mesh, self.capacity, x64
        )
        driver, self._tags = work.whole.options["driver"], tags_in(work.whole)
        self._observer = driver.callback
        self._first, self._fitted = stage_program(self._program, 0, None, self._tags)
        self._intervals, self.output = None, self._fitted
        if driver.intervals is not None:
            found = interval_program(self._program, self._fitted, None, self._tags)
            self._intervals, self.output = found
        everywhere = NamedSharding(mesh, PartitionSpec())
        self._arrays = [
            array if flag or _is_small(array) else jax.device_put(array, everywhere)
            for array, flag in zip(packed.arrays, mapped, strict=True)
        ]

    def solve(self, own: list[np.ndarray]) -> list[np.ndarray]:
        """The array leaves of some runs' `Solution`, given their own arrays."""
        count, given, program = len(own[0]), iter(own), self._program
        # Runs are dealt to the devices like cards. Rows left over are padding, and end at once.
        dealt = np.arange(self.capacity).reshape(-1, program.mesh.size).T.ravel()
        rows = np.minimum(dealt, count - 1)
        inputs = [
            typed_like(array, next(given)[rows]) if mapped else array
            for array, mapped in zip(self._arrays, program.mapped, strict=True)
        ]
        with jax.enable_x64(program.x64):  # The caller's setting may be local to its thread.
            outcome = self._first(inputs, dealt < count, None)
            results, stage = outcome.results(self._fitted), 0
            while outcome.kept is not None and (stages := np.asarray(outcome.stages)).max() > stage:
                stage = int(stages[stages > stage].min())
                run = jax.device_get(outcome.kept).opened(np)
                later, _ = stage_program(program, stage, run, self._tags)
                outcome = later(inputs, dealt < count, run)
                pairs = zip(outcome.results(self._fitted), results, strict=True)
                results = [np.where(stages == stage, new.T, old.T).T for new, old in pairs]
            if self._intervals is not None:
                results, pending = jax.device_get(self._intervals(inputs, results, None))
                if pending is not None and pending.is_due.any():
                    later, _ = interval_program(program, self.output, pending, self._tags)
                    results, _ = jax.device_get(later(inputs, results, pending))
        undealt = np.argsort(dealt)[:count] if program.mesh.size > 1 else slice(count)
        results = [result[undealt] for result in results]
        if self._observer is not None:
            self._observer.raise_error()  # Before runs that it cut short can be saved.
        return results


def _rows_per_device(
    work: Work, request: Request, devices: list[Any], chunk_size: int | None
) -> int:
    if chunk_size is not None:
        return -(-chunk_size // len(devices))
    data = sum(map(row_bytes, work.own))
    fun, n = work.whole.fun, request.layout.size
    state = ((8 + request.history) * (n + 2) + 8 * fun.residual_count) * (n + 2)
    state *= request.layout.dtype.itemsize
    most = _CPU_ROWS if devices[0].platform == "cpu" else _ACCELERATOR_ROWS
    if (intervals := work.whole.options["driver"].intervals) is not None:
        most = min(most, _REFITS_PER_ROW * most // intervals.refits)
    return max(1, min(most, _MOST_BYTES // (data + state)))


def _is_small(array: Any) -> bool:
    return isinstance(array, np.ndarray | np.generic) and array.nbytes <= _FEW_BYTES


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
