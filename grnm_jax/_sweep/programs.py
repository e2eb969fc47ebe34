"""The programs for a chunk: one for each stage that its runs need, and those for intervals."""

import dataclasses
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._files.names import solution_arrays
from .._inputs.options import Driver, Request
from .._memo import Memo, Packed, collector_paused
from .._schedules import relay
from .._schedules.batch import Job
from .._schedules.bundle import Bundle
from .._schedules.machine import Run
from .._solve.figures import arranged
from .._solve.intervals.find import Pending, find_interval
from .._solve.readout import readout_for
from .._solve.solution import Solution
from .._solve.stages import finished, first_job, later_job
from .._solve.state import State
from .._trees import replace

AXIS = "runs"


@dataclasses.dataclass(frozen=True)
class Program:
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

    def unpacked(self, arrays: list[jax.Array]) -> tuple[Any, Driver]:
        """One run's `Call`, and its driver."""
        call = Packed(arrays, self.structure, self.others).unpack()
        return call, call.options.pop("driver")


class Output(NamedTuple):
    """How to name, hold and put together the arrays of a batched `Solution`."""

    shapes: dict[str, jax.ShapeDtypeStruct]
    """For one run, by path."""
    form: Packed

    @staticmethod
    def of(run: Solution) -> "Output":
        shapes = {
            k: jax.ShapeDtypeStruct(a.shape, a.dtype) for k, a in solution_arrays(run).items()
        }
        return Output(shapes, replace(Packed.of(run), arrays=[]))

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


def stage_program(
    program: Program, stage: int, kept: Run | None, tags: set[int]
) -> tuple[Any, Output]:
    """`kept`: the runs as the stage before has left them."""

    def bundled(job: Job, flat: Solution) -> tuple[Run, Solution, Bundle, Bundle | None]:
        figures = solution_arrays(replace(flat, x=None, stderr=None))
        is_last = stage + 1 == len(job.setup.stages)
        kept = None if is_last else Bundle.of(relay.handed_over(job.setup, job.run))
        return job.run, flat, Bundle.of(figures), kept

    def solve_run(arrays: list[jax.Array], is_real: jax.Array, kept: Run | None) -> Any:
        call, driver = program.unpacked(arrays)
        fun, args = call.fun, call.args
        call.options["max_evals"] = jnp.where(is_real, call.options["max_evals"], 0)
        request: Request = call.request()
        job = first_job(fun, request, args) if kept is None else later_job(fun, request, args, kept)
        readout = readout_for(job, fun, request.layout, args, driver)
        run, flat, figures, passed = finished(job, driver, stage, readout, bundled)
        solution = replace(arranged(flat, State(request.layout, job.setup, run)), state=None)
        others = {k: a for k, a in solution_arrays(solution).items() if k not in figures.form}
        return _Outcome(figures, others, passed and run.relay.stage, passed), solution

    is_real = jax.ShapeDtypeStruct((program.capacity,), bool)
    return _compiled(program, stage, solve_run, (is_real, kept), tags)


def interval_program(
    program: Program, given: Output, pending: Pending | None, tags: set[int]
) -> tuple[Any, Output]:
    """From the arrays of the runs as `given` to those with intervals, as in `find_interval`."""

    def of_run(arrays: list[jax.Array], results: list[jax.Array], pending: Pending | None) -> Any:
        (call, driver), run = program.unpacked(arrays), given.assemble(results)
        inputs = call.fun, call.request(), call.args, driver
        interval, left = find_interval(*inputs, run, pending is not None, pending)
        run = replace(run, interval=interval)
        return (Packed.of(run).arrays, left), run

    rows = (program.capacity,)
    results = [jax.ShapeDtypeStruct(rows + a.shape, a.dtype) for a in given.shapes.values()]
    return _compiled(program, ("intervals", pending is None), of_run, (results, pending), tags)


def _compiled(
    program: Program, name: Any, of_run: Callable[..., Any], more: tuple[Any, Any], tags: set[int]
) -> tuple[Any, Output]:
    """`of_run` takes a run's arrays and its rows of `more`, and gives results and a `Solution`."""
    key = program, name
    if (known := _programs.get(key)) is not None:
        return known
    with _compiling, collector_paused():
        return _programs.get(key) or _programs.put(key, _compile(program, of_run, more), tags)


def _compile(program: Program, of_run: Callable[..., Any], more: tuple[Any, Any]) -> Any:
    outputs = []

    def solve_run(*inputs: Any) -> Any:
        results, solution = of_run(*inputs)
        outputs.append(Output.of(solution))
        return results

    chunk = jax.vmap(solve_run, ([0 if flag else None for flag in program.mapped], 0, 0))
    mesh, by_run = program.mesh, PartitionSpec(AXIS)
    specs = ([by_run if flag else PartitionSpec() for flag in program.mapped], by_run, by_run)
    if mesh.size > 1:
        # Runs never communicate, and an objective need not be written for `shard_map`'s checks.
        chunk = jax.shard_map(chunk, mesh=mesh, in_specs=specs, out_specs=by_run, check_vma=False)
    shardings = jax.tree.map(lambda spec: NamedSharding(mesh, spec), specs)
    jitted = jax.jit(chunk, in_shardings=shardings, out_shardings=shardings[1])
    lowered = jitted.lower(list(program.inputs), *more)
    return lowered.compile(_compiler_options(mesh.devices[0])), outputs[0]


def _compiler_options(device: Any) -> dict[str, Any] | None:
    """A kernel of small arrays runs as fast at LLVM's first level as at its third."""
    if device.platform != "cpu" or jax.config.read("jax_disable_most_optimizations"):
        return None
    return {"xla_backend_optimization_level": 1}
