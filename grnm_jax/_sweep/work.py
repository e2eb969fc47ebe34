"""A sweep's inputs, split into what each run has for itself and what all share."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from .._checks import is_traced
from .._inputs.arrays import read_data, read_tree
from .._inputs.functions import as_tuple, numbers_in, read_args, read_key, stage_objective
from .._inputs.labels import has_labels, require_one_order
from .._inputs.options import (
    DEFAULT_METHOD,
    Request,
    by_label,
    check_driver_options,
    read_options,
    with_staged_constraints,
)
from .._inputs.runs import Swept, find_runs

# Each with what a missing entry means.
_PER_RUN_OPTIONS = dict.fromkeys(("lower", "upper", "step", "simplex", "max_evals", "key"), np.nan)
_PER_RUN_OPTIONS |= {"lower": -np.inf, "upper": np.inf}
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
        return self.with_call(
            call._replace(options=call.options | options), mapped._replace(options=flags)
        )

    def with_call(self, call: Call, mapped: Call) -> "Work":
        leaves, structure = jax.tree.flatten(call)
        return Work(leaves, jax.tree.leaves(mapped), structure, self.size)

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

    def staged(self) -> "Work":
        """As arrays and traces, so new values do not recompile and no user's object is kept."""
        request, one, call = self.valid_request(), self.call(0), self.whole
        flags = self.structure.unflatten(self.mapped)
        checked = dict(method=request.method, stop=request.rule, max_evals=request.max_evals)
        checked |= {name: getattr(request, name) for name in ("lower", "upper", "step", "simplex")}
        checked |= {"constraints": with_staged_constraints(request, one.args).constraints}
        shared = {
            k: v for k, v in checked.items() if not any(jax.tree.leaves(flags.options.get(k)))
        }

        has_key, has_aux = request.key is not None, call.options["has_aux"]
        fun = stage_objective(one.fun, one.args, request.layout, None, has_key, has_aux)
        pairs = zip(jax.tree.leaves(call.args), jax.tree.leaves(flags.args), strict=True)
        kept = [flag for leaf, flag in pairs if numbers_in(leaf)]
        flags = flags._replace(fun=jax.tree.map(lambda _: False, fun), args=kept)
        work = self.with_call(call._replace(fun=fun, args=numbers_in(call.args)), flags)
        return work.with_options(shared, per_run=False)


def read_work(
    fun: Any, x0: PyTree, args: Any, options: dict[str, Any], axes: tuple[Any, Any, Any]
) -> Work:
    x0_axis, args_axes, option_axes = axes
    options = {"method": DEFAULT_METHOD, **_DRIVER_OPTIONS, **options}
    check_driver_options(options["callback"], options["schedule"])
    option_axes = option_axes or {}
    for name in option_axes:
        if name not in _PER_RUN_OPTIONS or options.get(name) is None:
            raise ValueError(
                f"`option_axes` may name given options among {tuple(_PER_RUN_OPTIONS)}."
            )
    if is_traced(fun, x0, args, options):
        raise TypeError("`sweep` cannot run under `jit`, `vmap` or `grad`. Use `vmap(minimize)`.")

    lists_starts = x0_axis is not None and isinstance(x0, list) and x0 and has_labels(x0[0])
    options = by_label(x0[0] if lists_starts else x0, args, options)
    require_one_order({"x0": x0})
    for name, missing in _PER_RUN_OPTIONS.items():
        if options.get(name) is not None:
            options[name] = read_tree(options[name], name, missing)
    args_axes = tuple(args_axes) if isinstance(args_axes, list) else args_axes
    given = [
        Swept("x0", read_tree(x0, "x0"), x0_axis),
        Swept("args", read_data(as_tuple(args), "args", floats=False), args_axes),
        *(Swept(name, options[name], axis) for name, axis in option_axes.items()),
    ]
    trees, flags, size = find_runs(given)
    call = Call(fun, trees.pop("x0"), read_args(trees.pop("args")), options | trees)
    shared = jax.tree.map(lambda _: False, call)
    mapped = Call(shared.fun, flags.pop("x0"), flags.pop("args"), shared.options | flags)
    leaves, structure = jax.tree.flatten(call)
    return _with_a_key_each(Work(leaves, jax.tree.leaves(mapped), structure, size))


def _with_a_key_each(work: Work) -> Work:
    """Run k gets the shared key with k folded in, whatever the batch's size and chunks."""
    call, mapped = work.whole, work.structure.unflatten(work.mapped)
    if call.options.get("key") is None or mapped.options["key"]:
        return work
    fold = jax.vmap(jax.random.fold_in, (None, 0))
    keys = fold(read_key(call.options["key"]), np.arange(work.size, dtype=np.uint32))
    return work.with_options({"key": keys}, per_run=True)
