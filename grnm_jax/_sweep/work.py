"""A sweep's inputs, split into what each run has for itself and what all share."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._checks import is_traced
from .._inputs.functions import is_key, read_args, read_function, read_key
from .._inputs.layout import lists_to_arrays
from .._inputs.options import DEFAULT_METHOD, Request, check_driver_options, read_options

_PER_RUN_OPTIONS = ("lower", "upper", "step", "simplex", "max_evals", "key")
_DRIVER_OPTIONS = {"has_aux": False, "callback": None, "schedule": "auto"}
_RUNS_TO_TRY = 32


class Call(NamedTuple):
    """The arguments of `minimize`."""

    fun: Callable[..., Any]
    x0: PyTree
    args: tuple[Any, ...]
    options: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Work:
    """The leaves of a `Call`. Those marked `mapped` have the runs as their first axis."""

    leaves: list[Any]
    mapped: list[bool]
    structure: Any
    size: int

    @property
    def whole(self) -> Call:
        return self.structure.unflatten(self.leaves)

    def with_options(self, options: dict[str, Any], per_run: bool) -> "Work":
        call, mapped = self.whole, self.structure.unflatten(self.mapped)
        flags = mapped.options | jax.tree.map(lambda _: per_run, options)
        leaves, structure = jax.tree.flatten(call._replace(options=call.options | options))
        return Work(leaves, jax.tree.leaves(mapped._replace(options=flags)), structure, self.size)

    def call(self, run: int) -> Call:
        pairs = zip(self.leaves, self.mapped, strict=True)
        return self.structure.unflatten([leaf[run] if mapped else leaf for leaf, mapped in pairs])

    def request(self, run: int) -> Request:
        _, x0, _, options = self.call(run)
        shared = {name: value for name, value in options.items() if name not in _DRIVER_OPTIONS}
        return read_options(x0, **shared)

    def spread(self, count: int) -> list[int]:
        """Up to `count` runs, evenly spaced."""
        return np.unique(np.linspace(0, self.size - 1, count).astype(int)).tolist()

    def valid_request(self) -> Request:
        """Check the input. A bad run fails alone, but a fault that they all share is raised."""
        errors = []
        for run in self.spread(_RUNS_TO_TRY):
            try:
                return self.request(run)
            except ValueError as error:
                errors.append(error)
        raise errors[0]


def read_work(
    fun: Any, x0: PyTree, args: Any, options: dict[str, Any], axes: tuple[Any, Any, Any]
) -> Work:
    x0_axis, args_axes, option_axes = axes
    options = {"method": DEFAULT_METHOD, **_DRIVER_OPTIONS, **options}
    check_driver_options(options["callback"], options["schedule"])
    option_axes = option_axes or {}
    for name in option_axes:
        if name not in _PER_RUN_OPTIONS or options.get(name) is None:
            raise ValueError(f"`option_axes` may name given options among {_PER_RUN_OPTIONS}.")
    options |= {
        name: lists_to_arrays(options[name]) for name in _PER_RUN_OPTIONS if name in options
    }
    if isinstance(args_axes, list):
        args_axes = tuple(args_axes)
    call = Call(read_function(fun, "fun"), lists_to_arrays(x0), read_args(args), options)
    if is_traced(call):
        raise TypeError("`sweep` cannot run under `jit`, `vmap` or `grad`. Use `vmap(minimize)`.")

    named = [("fun", call.fun, None), ("x0", call.x0, x0_axis), ("args", call.args, args_axes)]
    named += [(name, options[name], option_axes.get(name)) for name in sorted(options)]
    leaves, mapped, sizes = [], [], {}
    for name, tree, tree_axes in named:
        for leaf, axis in _with_axes(name, tree, tree_axes):
            is_mapped = axis is not None and eqx.is_array(leaf)
            if axis is not None and is_mapped:
                if not -leaf.ndim <= axis < leaf.ndim:
                    raise ValueError(
                        f"`{name}` has an array of shape {leaf.shape}, with no axis {axis} to"
                        " sweep. Give the axis None to share it between the runs."
                    )
                leaf = _runs_first(leaf, axis)
                sizes.setdefault(len(leaf), name)
            leaves.append(leaf)
            mapped.append(is_mapped)
    return _with_a_key_each(Work(leaves, mapped, jax.tree.structure(call), _common_size(sizes)))


def _with_a_key_each(work: Work) -> Work:
    """Run k gets the shared key with k folded in, whatever the batch's size and chunks."""
    call, mapped = work.whole, work.structure.unflatten(work.mapped)
    if call.options.get("key") is None or mapped.options["key"]:
        return work
    fold = jax.vmap(jax.random.fold_in, (None, 0))
    keys = fold(read_key(call.options["key"]), np.arange(work.size, dtype=np.uint32))
    return work.with_options({"key": keys}, per_run=True)


def _runs_first(array: Any, axis: int) -> Any:
    """In NumPy, where picking a chunk's rows compiles nothing. Random keys cannot go there."""
    return (
        jnp.moveaxis(array, axis, 0) if is_key(array) else np.moveaxis(np.asarray(array), axis, 0)
    )


def _with_axes(name: str, tree: PyTree, axes: PyTree) -> list[tuple[Any, int | None]]:
    pairs: list[tuple[Any, int | None]] = []

    def collect(axis: Any, subtree: PyTree) -> None:
        if axis is not None and not isinstance(axis, int):
            raise TypeError(f"An axis of `{name}` must be an integer or None, got {axis!r}.")
        pairs.extend((leaf, axis) for leaf in jax.tree.leaves(subtree))

    try:
        jax.tree.map(collect, axes, tree, is_leaf=lambda axis: axis is None)
    except ValueError as error:
        argument = {"x0": "x0_axis", "args": "args_axes"}.get(name, "option_axes")
        raise ValueError(
            f"`{argument}` does not match the structure of `{name}`: {error}"
        ) from None
    return pairs


def _common_size(sizes: dict[int, str]) -> int:
    if not sizes:
        raise ValueError("Nothing to sweep: `x0_axis` or `args_axes` must give an array an axis.")
    if len(sizes) > 1:
        found = " and ".join(f"{size} in `{name}`" for size, name in sizes.items())
        raise ValueError(
            f"The batch sizes differ: {found}. To share one start, pass `x0_axis=None`."
        )
    ((size, name),) = sizes.items()
    if size == 0:
        raise ValueError(f"`{name}` is an empty batch.")
    return size
