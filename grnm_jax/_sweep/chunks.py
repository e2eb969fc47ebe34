"""Solving any part of a sweep's runs, with one compilation for each stage that they need."""

import dataclasses
import itertools
import os
import threading
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._files.names import solution_arrays
from .._inputs.options import Request
from .._inputs.stored import row_bytes
from .._memo import Memo, Packed, collector_paused, tags_in
from .._schedules import relay
from .._schedules.batch import Job
from .._schedules.bundle import Bundle
from .._schedules.machine import Run
from .._solve.figures import arranged
from .._solve.readout import readout_for
from .._solve.solution import Solution
from .._solve.stages import finished, first_job, later_job
from .._solve.state import State
from .._trees import replace
from .work import Work, typed_like

_CPU_ROWS = 1024  # Each call costs a millisecond. A short chunk is padded, at a microsecond a row.
_ACCELERATOR_ROWS = 65536
_MOST_BYTES = 2**27  # Of one device's share of a chunk.
_FEW_BYTES = 1024  # Sending these with each chunk is quicker than placing them once.
_AXIS = "runs"


@dataclasses.dataclass(frozen=True)
class _Program:
    """Everything about a chunk but its numbers."""

    structure: Any
    others: tuple[Any, ...]
    """Those of a `Packed` call."""
    mapped: tuple[bool, ...]
    """For each array."""
    inputs: tuple[jax.ShapeDtypeStruct, ...]
    mesh: Mesh
    capacity: int
    x64: bool


class Output(NamedTuple):
    """How to name, hold and put together the arrays of a batched `Solution`."""

    shapes: dict[str, jax.ShapeDtypeStruct]
    """For one run, by path."""
    form: Packed

    def assemble(self, arrays: list[Any]) -> Solution:
        return replace(self.form, arrays=arrays).unpack()


class _Outcome(NamedTuple):
    """Of a stage. Most arrays are bundled, as each result of a kernel takes time to compile."""

    figures: Bundle
    others: dict[str, jax.Array]
    """The arrays of a `Solution` by path. These others have the user's own forms."""
    stages: jax.Array | None
    kept: Bundle | None
    """Which stage is to have each run, and what that needs. None after the last."""

    def results(self, output: Output) -> list[np.ndarray]:
        arrays = jax.device_get(self.figures).opened(np) | self.others
        return [np.asarray(arrays[name]) for name in output.shapes]


_programs: Memo[tuple[Any, Output]] = Memo()
_compiling = threading.RLock()  # Or threads with the same sweep would each compile it.


class ChunkSolver:
    """Solves any runs, up to `capacity` of them. Threads may share it."""

    def __init__(self, work: Work, request: Request, devices: list[Any], chunk_size: int | None):
        """`work` has been staged. It need hold only a sample of the runs."""
        packed, mesh = Packed.of(work.whole), Mesh(np.array(devices), _AXIS)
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
        self._program = _Program(
            packed.structure, packed.others, mapped, inputs, mesh, self.capacity, x64
        )
        self._observer, self._tags = work.whole.options["driver"].callback, tags_in(work.whole)
        self._first, self.output = _compiled(self._program, 0, None, self._tags)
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
            results, stage = outcome.results(self.output), 0
            while outcome.kept is not None and (stages := np.asarray(outcome.stages)).max() > stage:
                stage = int(stages[stages > stage].min())
                run = jax.device_get(outcome.kept).opened(np)
                later, _ = _compiled(program, stage, run, self._tags)
                outcome = later(inputs, dealt < count, run)
                pairs = zip(outcome.results(self.output), results, strict=True)
                results = [np.where(stages == stage, new.T, old.T).T for new, old in pairs]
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
    return max(1, min(most, _MOST_BYTES // (data + state)))


def _is_small(array: Any) -> bool:
    return isinstance(array, np.ndarray | np.generic) and array.nbytes <= _FEW_BYTES


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _compiled(
    program: _Program, stage: int, kept: Run | None, tags: set[int]
) -> tuple[Any, Output]:
    key = program, stage
    if (known := _programs.get(key)) is not None:
        return known
    with _compiling, collector_paused():
        return _programs.get(key) or _programs.put(key, _compile(program, stage, kept), tags)


def _compile(program: _Program, stage: int, kept: Run | None) -> tuple[Any, Output]:
    """`kept`: the runs as the stage before has left them."""
    outputs = []

    def bundled(job: Job, flat: Solution) -> tuple[Run, Solution, Bundle, Bundle | None]:
        figures = solution_arrays(replace(flat, x=None, stderr=None))
        is_last = stage + 1 == len(job.setup.stages)
        kept = None if is_last else Bundle.of(relay.handed_over(job.setup, job.run))
        return job.run, flat, Bundle.of(figures), kept

    def solve_run(arrays: list[jax.Array], is_real: jax.Array, kept: Run | None) -> _Outcome:
        call = Packed(arrays, program.structure, program.others).unpack()
        fun, args, driver = call.fun, call.args, call.options.pop("driver")
        call.options["max_evals"] = jnp.where(is_real, call.options["max_evals"], 0)
        request = call.request()
        job = first_job(fun, request, args) if kept is None else later_job(fun, request, args, kept)
        readout = readout_for(job, fun, request.layout, args, driver)
        run, flat, figures, passed = finished(job, driver, stage, readout, bundled)
        solution = replace(arranged(flat, State(request.layout, job.setup, run)), state=None)
        results, inside = solution_arrays(solution), figures.form
        shapes = {name: jax.ShapeDtypeStruct(a.shape, a.dtype) for name, a in results.items()}
        outputs.append(Output(shapes, replace(Packed.of(solution), arrays=[])))
        others = {name: array for name, array in results.items() if name not in inside}
        return _Outcome(figures, others, passed and run.relay.stage, passed)

    chunk = jax.vmap(solve_run, ([0 if flag else None for flag in program.mapped], 0, 0))
    mesh, by_run = program.mesh, PartitionSpec(_AXIS)
    specs = ([by_run if flag else PartitionSpec() for flag in program.mapped], by_run, by_run)
    if mesh.size > 1:
        # Runs never communicate, and an objective need not be written for `shard_map`'s checks.
        chunk = jax.shard_map(chunk, mesh=mesh, in_specs=specs, out_specs=by_run, check_vma=False)
    shardings = jax.tree.map(lambda spec: NamedSharding(mesh, spec), specs)
    is_real = jax.ShapeDtypeStruct((program.capacity,), bool)
    jitted = jax.jit(chunk, in_shardings=shardings, out_shardings=shardings[1])
    lowered = jitted.lower(list(program.inputs), is_real, kept)
    return lowered.compile(_compiler_options(mesh.devices[0])), outputs[0]


def _compiler_options(device: Any) -> dict[str, Any] | None:
    """A kernel of small arrays runs as fast at LLVM's first level as at its third."""
    if device.platform != "cpu" or jax.config.read("jax_disable_most_optimizations"):
        return None
    return {"xla_backend_optimization_level": 1}
