"""The programs for a chunk: one for each stage that its runs need, and those of the layers."""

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
from .._solve.readout import readout_for
from .._solve.refits import Attempt, Problem, attempted
from .._solve.solution import Solution
from .._solve.stages import finished, first_job, later_job
from .._solve.state import State
from .._trees import replace
from .._types import Flag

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

    def unpacked(self, arrays: list[jax.Array], is_real: Flag) -> tuple[Any, Request, Any, Driver]:
        """One run's objective, request, arguments and driver."""
        call = Packed(arrays, self.structure, self.others).unpack()
        driver = call.options.pop("driver")
        call.options["max_evals"] = jnp.where(is_real, call.options["max_evals"], 0)
        return call.fun, call.request(), call.args, driver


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


_programs: Memo[tuple[Any, Any]] = Memo()
_compiling = threading.RLock()  # Or threads with the same sweep would each compile it.


def stage_program(
    program: Program, stage: int, kept: Run | None, attempt: Attempt | None, tags: set[int]
) -> tuple[Any, Output]:
    """`kept`: the runs as the stage before has left them."""

    def bundled(job: Job, flat: Solution) -> tuple[Run, Solution, Bundle, Bundle | None]:
        figures = solution_arrays(replace(flat, x=None, stderr=None))
        is_last = stage + 1 == len(job.setup.stages)
        kept = None if is_last else Bundle.of(relay.handed_over(job.setup, job.run))
        return job.run, flat, Bundle.of(figures), kept

    def solve_run(arrays: list[jax.Array], is_real: jax.Array, rows: tuple[Any, Any]) -> Any:
        (fun, request, args, driver), (kept, attempt) = program.unpacked(arrays, is_real), rows
        request = request if attempt is None else attempted(request, attempt)
        job = first_job(fun, request, args) if kept is None else later_job(fun, request, args, kept)
        readout = readout_for(job, fun, request.layout, args, driver)
        run, flat, figures, passed = finished(job, driver, stage, readout, bundled)
        solution = replace(arranged(flat, State(request.layout, job.setup, run)), state=None)
        others = {k: a for k, a in solution_arrays(solution).items() if k not in figures.form}
        return _Outcome(figures, others, passed and run.relay.stage, passed), Output.of(solution)

    return _compiled(program, stage, solve_run, (kept, attempt), tags)


def layer_program(
    program: Program, function: Callable[..., Any], rows: Packed, tags: set[int]
) -> tuple[Any, Packed]:
    """`function(problem, *rows)` for each run. Beside it comes the form of its results."""

    def of_run(arrays: list[jax.Array], is_real: jax.Array, own: list[jax.Array]) -> Any:
        fun, request, args, driver = program.unpacked(arrays, is_real)
        problem = Problem.of(fun, request, args, driver)
        results = Packed.of(function(problem, *replace(rows, arrays=own).unpack()))
        return results.arrays, replace(results, arrays=[])

    name = function, rows.structure, rows.others
    return _compiled(program, name, of_run, rows.arrays, tags)


def _compiled(
    program: Program, name: Any, of_run: Callable[..., Any], rows: Any, tags: set[int]
) -> tuple[Any, Any]:
    """`of_run` takes a run's arrays, whether it is real, and its `rows`. It also gives a form."""
    key = program, name
    if (known := _programs.get(key)) is not None:
        return known
    with _compiling, collector_paused():
        return _programs.get(key) or _programs.put(key, _compile(program, of_run, rows), tags)


def _compile(program: Program, of_run: Callable[..., Any], rows: Any) -> tuple[Any, Any]:
    outputs = []

    def solve_run(*inputs: Any) -> Any:
        results, form = of_run(*inputs)
        outputs.append(form)
        return results

    chunk = jax.vmap(solve_run, ([0 if flag else None for flag in program.mapped], 0, 0))
    mesh, by_run = program.mesh, PartitionSpec(AXIS)
    specs = ([by_run if flag else PartitionSpec() for flag in program.mapped], by_run, by_run)
    if mesh.size > 1:
        # Runs never communicate, and an objective need not be written for `shard_map`'s checks.
        chunk = jax.shard_map(chunk, mesh=mesh, in_specs=specs, out_specs=by_run, check_vma=False)
    shardings = jax.tree.map(lambda spec: NamedSharding(mesh, spec), specs)
    jitted = jax.jit(chunk, in_shardings=shardings, out_shardings=shardings[1])
    is_real = jax.ShapeDtypeStruct((program.capacity,), bool)
    lowered = jitted.lower(list(program.inputs), is_real, rows)
    return lowered.compile(_compiler_options(mesh.devices[0])), outputs[0]


def _compiler_options(device: Any) -> dict[str, Any] | None:
    """A kernel of small arrays runs as fast at LLVM's first level as at its third."""
    if device.platform != "cpu" or jax.config.read("jax_disable_most_optimizations"):
        return None
    return {"xla_backend_optimization_level": 1}
