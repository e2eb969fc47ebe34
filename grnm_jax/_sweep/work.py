"""A sweep's inputs, split into what each run has for itself and what all share."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from .._inputs.arrays import is_key
from .._inputs.functions import numbers_in, stage_objective
from .._inputs.options import Driver, Request, read_options, with_staged_functions
from .._inputs.stored import Rows, rows_of, with_blanks

DRIVER_OPTIONS = dict(callback=None, schedule="auto", covariance=False, absolute_sigma=False)
_RUNS_TO_TRY = 32


class Call(NamedTuple):
    """The arguments of `minimize`."""

    fun: Any
    x0: PyTree
    args: tuple[Any, ...]
    options: dict[str, Any]

    def request(self) -> Request:
        others = {"has_aux", "intervals", *DRIVER_OPTIONS}
        return read_options(self.x0, **{k: v for k, v in self.options.items() if k not in others})


@dataclasses.dataclass(frozen=True)
class Work:
    """The leaves of a `Call`. Those marked `mapped` are the runs' own: an array, or `Rows`."""

    leaves: list[Any]
    mapped: list[bool]
    structure: Any
    size: int

    @staticmethod
    def of(call: Call, flags: Call, size: int) -> "Work":
        leaves, structure = jax.tree.flatten(call)
        return Work(leaves, jax.tree.leaves(flags), structure, size)

    @property
    def flags(self) -> Call:
        """With `mapped` in place of the leaves."""
        return self.structure.unflatten(self.mapped)

    @property
    def whole(self) -> Call:
        return self.structure.unflatten(self.leaves)

    @property
    def own(self) -> list[Any]:
        return [leaf for leaf, mapped in zip(self.leaves, self.mapped, strict=True) if mapped]

    @property
    def is_stored(self) -> bool:
        return any(isinstance(leaf, Rows) for leaf in self.leaves)

    @property
    def blank(self) -> "Work":
        """For a look at shapes, which reads nothing."""
        return dataclasses.replace(self, leaves=with_blanks(self.leaves))

    def read(self, runs: range) -> list[np.ndarray]:
        """These runs' own arrays. Random keys come as their data."""
        try:
            return [rows_of(plain(leaf), runs) for leaf in self.own]
        except (OSError, ValueError) as error:
            kind = OSError if isinstance(error, OSError) else ValueError
            raise kind(f"In rows {runs.start} to {runs.stop - 1}: {error}") from error

    def with_own(self, arrays: list[np.ndarray]) -> "Work":
        """The same call for other runs, whose arrays are as `read` gives them."""
        given = iter(arrays)
        pairs = zip(self.leaves, self.mapped, strict=True)
        leaves = [typed_like(leaf, next(given)) if mapped else leaf for leaf, mapped in pairs]
        return dataclasses.replace(self, leaves=leaves, size=len(arrays[0]))

    def call(self, run: int) -> Call:
        if self.is_stored:
            return self.with_own(self.read(range(run, run + 1))).call(0)
        pairs = zip(self.leaves, self.mapped, strict=True)
        return self.structure.unflatten([leaf[run] if mapped else leaf for leaf, mapped in pairs])

    def spread(self, count: int) -> list[int]:
        """Up to `count` runs, evenly spaced."""
        return np.unique(np.linspace(0, self.size - 1, count).astype(int)).tolist()

    def valid_rows(self) -> list[np.ndarray]:
        """Check the input. A bad run fails alone, but a fault that they all share is raised."""
        errors = []
        for run in self.spread(_RUNS_TO_TRY):
            arrays = self.read(range(run, run + 1))
            try:
                self.with_own(arrays).call(0).request()
                return arrays
            except ValueError as error:
                errors.append(error)
        raise errors[0]

    def staged(self, request: Request, driver: Driver) -> "Work":
        """As arrays and traces, so new values do not recompile and no user's object is kept."""
        one, call, flags = self.call(0), self.whole, self.flags
        checked = with_staged_functions(request, one.args).as_options()
        shared = {k: v for k, v in checked.items() if not has_own(flags.options.get(k))}
        shared |= {"callback": None, "intervals": None, "driver": driver}

        has_key, has_aux = request.key is not None, call.options["has_aux"]
        fun = stage_objective(one.fun, one.args, request.layout, None, has_key, has_aux)
        pairs = zip(jax.tree.leaves(call.args), jax.tree.leaves(flags.args), strict=True)
        kept = tuple(flag for leaf, flag in pairs if numbers_in(leaf))
        x0, x0_flags = call.x0, flags.x0
        if not has_own(flags.x0):  # A plain number would be part of the program.
            held = request.layout.held
            x0 = request.layout.whole.unflatten(request.x0 if held is None else held.start)
            x0_flags = as_shared(x0)
        call = Call(fun, x0, numbers_in(call.args), call.options | shared)
        flags = Call(as_shared(fun), x0_flags, kept, flags.options | as_shared(shared))
        return Work.of(call, flags, self.size)


def as_shared(tree: PyTree) -> PyTree:
    """The flags of a part that all runs share."""
    return jax.tree.map(lambda _: False, tree)


def has_own(flags: PyTree) -> bool:
    return any(jax.tree.leaves(flags))


def plain(array: Any) -> Any:
    return np.asarray(jax.random.key_data(array)) if is_key(array) else array


def typed_like(original: Any, array: Any) -> Any:
    """The reverse of `plain`."""
    if not is_key(original):
        return array
    return jax.random.wrap_key_data(array, impl=jax.random.key_impl(original))
