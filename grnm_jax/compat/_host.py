"""Ask/tell for a plain Python objective: in float64, and with little overhead per value."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._codes import Status, Step
from .._front.ask_tell import init
from .._front.functions import read_value
from .._front.state import State
from .._schedules import machine
from .._schedules.fusion import call_fused
from .._trees import replace

_STEPS = list(Step)


class HostRun:
    """A run whose whole state is one NumPy vector, as JAX's cost per call grows per array."""

    def __init__(self, fun: Callable[[np.ndarray], Any], x0: np.ndarray, **options: Any):
        with jax.enable_x64(True):
            leaves, structure = jax.tree.flatten(init(x0, **options))
        types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        self._fun = fun
        self._step, places = _stepper(structure, types)
        self._run = run = places._run
        self._status, self._nit = int(run.status), int(run.tally.nit)
        self._steps = slice(int(run.tally.steps[0]), int(run.tally.steps[-1]) + 1)
        self._buffer = np.concatenate([np.ravel(leaf) for leaf in leaves] + [[0]], dtype=np.float64)

    @property
    def running(self) -> bool:
        return self._buffer[self._status] == 0

    def evaluate(self) -> Step | None:
        """Make one evaluation. If that ends an iteration, say what the iteration did."""
        before = self._buffer.copy()
        value = self._fun(before[self._run.walk.trial])
        if not isinstance(value, float):
            value = read_value(np.asarray(value), np.dtype(float), "The objective must return")
        before[-1] = value
        with jax.enable_x64(True):  # The objective runs under the user's own setting.
            after = self._buffer = np.asarray(self._step(before))
        if after[self._nit] == before[self._nit]:
            return None
        return _STEPS[(after[self._steps] != before[self._steps]).argmax()]

    @property
    def x(self) -> np.ndarray:
        return self._buffer[self._run.tally.x]

    @property
    def fun(self) -> float:
        return float(self._buffer[self._run.tally.fun])

    @property
    def nfev(self) -> int:
        return int(self._buffer[self._run.tally.nfev])

    @property
    def nit(self) -> int:
        return int(self._buffer[self._nit])

    @property
    def status(self) -> Status:
        return Status(int(self._buffer[self._status]))

    @property
    def simplex(self) -> tuple[np.ndarray, np.ndarray]:
        """The vertices, best first, and their values."""
        ranking = jax.tree.map(lambda place: self._buffer[place], self._run.walk.ranking)
        values = np.where(np.isnan(ranking.values), np.inf, ranking.values)
        return ranking.stored[ranking.order.astype(int)], values


@functools.lru_cache(maxsize=32)
def _stepper(structure: Any, types: tuple[Any, ...]) -> tuple[Any, State]:
    """A step on the packed state, whose last entry is the value, and each leaf's place in it."""
    ends = np.cumsum([math.prod(shape) for shape, _ in types])

    def unpack(buffer: Any) -> list[Any]:
        pairs = zip(ends, types, strict=True)
        return [buffer[end - math.prod(shape) : end].reshape(shape) for end, (shape, _) in pairs]

    def step(buffer: jax.Array) -> jax.Array:
        leaves = [
            leaf.astype(dtype) for leaf, (_, dtype) in zip(unpack(buffer), types, strict=True)
        ]
        state = structure.unflatten(leaves)
        state = replace(state, _run=machine.step(state._setup, state._run, buffer[-1], None))
        parts = [leaf.ravel().astype(buffer.dtype) for leaf in jax.tree.leaves(state)]
        return jnp.concatenate([*parts, buffer[-1:]])

    def fused_on_cpu(buffer: jax.Array) -> jax.Array:
        return jax.lax.platform_dependent(buffer, cpu=lambda b: call_fused(step, b), default=step)

    return jax.jit(fused_on_cpu), structure.unflatten(unpack(np.arange(ends[-1])))
