"""Working through a host's chunks: the caller reads ahead, and the pool solves and saves."""

import functools
import math
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._files.archive import digest
from .._files.checkpoint import Checkpoint
from .._files.earlier_chunks import with_sample
from .._inputs.stored import split
from .chunks import ChunkSolver
from .pool import Tasks
from .work import Work

Results = dict[str, np.ndarray]
_ALIGNMENT = 64  # JAX takes over such memory without a copy.


def room_for(count: int, shapes: dict[str, jax.ShapeDtypeStruct]) -> Results:
    """For the results of so many runs, given those of one."""

    def aligned(one: jax.ShapeDtypeStruct) -> np.ndarray:
        size = count * math.prod(one.shape) * one.dtype.itemsize
        memory = np.empty(size + _ALIGNMENT, np.uint8)
        start = -memory.ctypes.data % _ALIGNMENT
        return memory[start : start + size].view(one.dtype).reshape(count, *one.shape)

    return {name: aligned(one) for name, one in shapes.items()}


def solve_chunks(
    work: Work,
    chunks: list[range],
    solver: ChunkSolver,
    store: Checkpoint | None,
    gathered: Results | None,
    advance: Callable[[int], Any],
) -> None:
    """Put each chunk's results into `store` and `gathered`, unless that is None."""
    with Tasks(solver.threads, advance) as tasks:
        for runs in chunks:
            pieces = split(range(len(runs)), solver.capacity)
            tasks.wait_until(solver.threads + max(solver.threads, len(pieces)))
            try:
                chunk = _Chunk(runs, work.read(runs), solver, store, gathered)
            except Exception:
                tasks.wait_until(0)  # What has been read still gets saved.
                raise
            if chunk.restore():
                advance(len(runs))
                continue
            for piece in pieces:
                tasks.add(functools.partial(chunk.solve, piece))
        tasks.wait_until(0)


class _Chunk:
    """Threads solve its pieces, and the last to finish saves it."""

    def __init__(
        self,
        runs: range,
        inputs: list[np.ndarray],
        solver: ChunkSolver,
        store: Checkpoint | None,
        gathered: Results | None,
    ):
        self._runs, self._inputs, self._solver, self._store = runs, inputs, solver, store
        self._digest = digest(inputs) if store else ""
        self._unsolved, self._lock = len(runs), threading.Lock()
        if gathered is None:
            self._results = room_for(len(runs), solver.output.shapes)
        else:
            self._results = {name: a[runs.start : runs.stop] for name, a in gathered.items()}

    def restore(self) -> bool:
        """Take the saved results, if they are those of these inputs."""
        saved = self._store and self._store.read(self._runs, self._digest)
        if not (self._store and saved):
            return False
        saved = with_sample(saved, self._store.manifest.inputs)
        for name, result in self._results.items():
            result[:] = saved.get(name, 0)  # `Solution` may have gained a count since.
        return True

    def solve(self, piece: range) -> int:
        rows = slice(piece.start, piece.stop)
        parts = self._solver.solve([array[rows] for array in self._inputs])
        for result, part in zip(self._results.values(), parts, strict=True):
            result[rows] = part
        with self._lock:
            self._unsolved -= len(piece)
            is_last = self._unsolved == 0
        if is_last and self._store:
            self._store.write(self._runs, self._digest, self._results)
        return len(piece)
