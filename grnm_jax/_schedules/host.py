"""One run on the CPU, whose objective is plain Python.

The loop stays compiled and calls out through JAX's experimental `buffer_callback`. That costs
about 5 µs an evaluation, against 25 to 150 µs for a `jit` call or a `pure_callback`.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.buffer_callback import buffer_callback

from .._codes import Step
from .._trees import update_if
from . import machine
from .machine import Run, Setup

# The entries of the array in which the host answers.
_VALUE, _GOES_ON = range(2)


class _Figures(NamedTuple):
    """What follows the best point in the one array that carries a report out of the loop."""

    fun: Any
    nfev: Any
    nit: Any
    step: Any

    def pack(self, x: jax.Array) -> jax.Array:
        return jnp.concatenate([x, jnp.stack([figure.astype(float) for figure in self])])

    @classmethod
    def unpack(cls, packed: Any) -> tuple[Any, "_Figures"]:
        count = len(cls._fields)
        return packed[:-count], cls(*packed[-count:])


class Report(NamedTuple):
    """The best point so far, the counters, and what the latest iteration did."""

    x: np.ndarray
    fun: float
    nfev: int
    nit: int
    step: Step


class _Client:
    def __init__(self, fun: Callable[..., float], watch: Callable[[Report], bool] | None):
        self.fun, self.watch = fun, watch
        self.reported = -1.0
        self.error: BaseException | None = None

    def stops(self, packed: np.ndarray) -> bool:
        """Show `watch` the first evaluation and each new iteration."""
        if self.watch is None:
            return False
        x, seen = _Figures.unpack(packed.tolist())
        if seen.nfev == 0 or seen.nit == self.reported:
            return False
        self.reported = seen.nit
        report = Report(np.array(x), seen.fun, int(seen.nfev), int(seen.nit), Step(seen.step))
        return self.watch(report)


# Clients go by number, so that one compiled loop serves every objective, thread and nested solve.
_clients: dict[int, _Client] = {}
_numbers = itertools.count()


def run_on_host(
    setup: Setup, run: Run, fun: Callable[..., float], watch: Callable[[Report], bool] | None
) -> Run:
    """Go on until the run ends or `watch` returns True. Exceptions come through unchanged."""
    leaves, structure = jax.tree.flatten((setup, run))
    loop = _compile(structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))
    number, client = next(_numbers) % 2**31, _Client(fun, watch)
    _clients[number] = client
    try:
        run, packed = loop(leaves, np.int32(number))
        packed = np.asarray(packed)
    finally:
        del _clients[number]
    if client.error is not None:
        raise client.error
    client.stops(packed)
    return run


def _serve(_: Any, answer: Any, number: Any, trial: Any, packed: Any) -> None:
    """Write the trial's value and whether to go on into `answer`."""
    client, answer = _clients[int(np.asarray(number))], np.asarray(answer)
    answer[_GOES_ON] = False
    try:
        if client.watch is None or not client.stops(np.asarray(packed)):
            answer[_VALUE] = client.fun(np.asarray(trial).copy())
            answer[_GOES_ON] = True
    except BaseException as error:  # Ctrl-C too: XLA would turn it into an error of its own.
        client.error = error


@functools.lru_cache(maxsize=32)
def _compile(structure: Any, types: tuple[Any, ...]) -> Any:
    """Compiled ahead, the loop is float64 while the objective keeps the user's own setting."""
    call = buffer_callback(_serve, jax.ShapeDtypeStruct((2,), np.float64), has_side_effect=True)

    def pack(run: Run, step: jax.Array) -> jax.Array:
        tally = run.tally
        return _Figures(fun=tally.fun, nfev=tally.nfev, nit=tally.nit, step=step).pack(tally.x)

    def advance(setup: Setup, run: Run, packed: jax.Array, answer: jax.Array) -> Any:
        value, goes_on = answer[_VALUE], answer[_GOES_ON] > 0
        new = update_if(goes_on, lambda: machine.step(setup, run, value, None), run)
        ended = new.tally.steps - run.tally.steps
        _, before = _Figures.unpack(packed)
        step = jnp.where(jnp.any(ended), jnp.argmax(ended).astype(float), before.step)
        return new, pack(new, step), goes_on & new.running

    def loop(leaves: list[jax.Array], number: jax.Array) -> tuple[Run, jax.Array]:
        setup, first = structure.unflatten(leaves)

        def evaluate(carry: Any) -> Any:
            run, packed, _ = carry
            return advance(setup, run, packed, call(number, run.walk.trial, packed))

        start = (first, pack(first, jnp.zeros(())), jnp.asarray(True))
        return lax.while_loop(lambda carry: carry[2], evaluate, start)[:2]

    with jax.enable_x64(True), jax.default_device(host_device()):
        inputs = [jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in types]
        return jax.jit(loop).lower(inputs, jax.ShapeDtypeStruct((), np.int32)).compile()


def host_device() -> Any:
    return jax.local_devices(backend="cpu")[0]
