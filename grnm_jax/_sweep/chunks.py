"""Solving any part of a sweep's runs, with one compilation for each stage that they need."""

import itertools
import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._inputs.options import Request
from .._inputs.stored import row_bytes
from .._memo import Packed, tags_in
from .._solve.layers import Runner, has_layers, most_refits, solved
from .._solve.refits import Attempt
from .._solve.solution import Solution
from .._trees import replace
from .minima import rows_in
from .programs import AXIS, Output, Program, layer_program, stage_program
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
        self._request, self._driver = request, work.whole.options["driver"]
        self._tags = tags_in(work.whole)
        everywhere = NamedSharding(mesh, PartitionSpec())
        self._arrays = [
            array if flag or _is_small(array) else jax.device_put(array, everywhere)
            for array, flag in zip(packed.arrays, mapped, strict=True)
        ]
        if has_layers(request, self._driver):  # A chunk of padding shows the results' form.
            padding = self._solution(work.read(range(1)), 0)
            self.output = Output.of(rows_in(padding, 0))
        else:
            self.output = stage_program(self._program, 0, None, None, self._tags)[1]

    def solve(self, own: list[np.ndarray]) -> list[np.ndarray]:
        """The array leaves of some runs' `Solution`, given their own arrays."""
        count, results = len(own[0]), Packed.of(self._solution(own, len(own[0]))).arrays
        undealt = np.argsort(self._dealt)[:count] if self._program.mesh.size > 1 else slice(count)
        if self._driver.callback is not None:
            self._driver.callback.raise_error()  # Before runs that it cut short can be saved.
        return [result[undealt] for result in results]

    @property
    def _dealt(self) -> np.ndarray:
        """Runs are dealt to the devices like cards. Rows left over are padding, and end at once."""
        return np.arange(self.capacity).reshape(-1, self._program.mesh.size).T.ravel()

    def _solution(self, own: list[np.ndarray], count: int) -> Solution:
        given, program, dealt = iter(own), self._program, self._dealt
        rows, is_real = np.minimum(dealt, len(own[0]) - 1), dealt < count
        inputs = [
            typed_like(array, next(given)[rows]) if mapped else array
            for array, mapped in zip(self._arrays, program.mapped, strict=True)
        ]

        def in_stages(attempt: Attempt | None) -> Solution:
            first, output = stage_program(program, 0, None, attempt, self._tags)
            outcome = first(inputs, is_real, (None, attempt))
            results, stage = outcome.results(output), 0
            while outcome.kept is not None and (stages := np.asarray(outcome.stages)).max() > stage:
                stage = int(stages[stages > stage].min())
                run = jax.device_get(outcome.kept).opened(np)
                later, _ = stage_program(program, stage, run, attempt, self._tags)
                outcome = later(inputs, is_real, (run, attempt))
                pairs = zip(outcome.results(output), results, strict=True)
                results = [np.where(stages == stage, new.T, old.T).T for new, old in pairs]
            return output.assemble(results)

        def each(function: Callable[..., Any], *given: Any) -> Any:
            packed = Packed.of(given)
            compiled, form = layer_program(program, function, packed, self._tags)
            results = jax.device_get(compiled(inputs, is_real, packed.arrays))
            return replace(form, arrays=results).unpack()

        with jax.enable_x64(program.x64):  # The caller's setting may be local to its thread.
            return solved(Runner(in_stages, each, False), self._request, self._driver)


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
    most = min(most, _REFITS_PER_ROW * most // most_refits(request, work.whole.options["driver"]))
    return max(1, min(most, _MOST_BYTES // (data + state)))


def _is_small(array: Any) -> bool:
    return isinstance(array, np.ndarray | np.generic) and array.nbytes <= _FEW_BYTES


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
