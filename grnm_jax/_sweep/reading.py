"""From the arguments of `sweep` to its `Work`."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._checks import is_traced, warn
from .._inputs.arrays import read_data, read_tree
from .._inputs.functions import as_tuple, read_args, read_key
from .._inputs.labels import has_labels, require_one_order, with_runs_first
from .._inputs.layout import read_start
from .._inputs.options import DEFAULT_METHOD, by_label
from .._inputs.runs import Swept, find_runs
from .._inputs.squares import SumOfSquares
from .._inputs.stored import leave_stored
from .work import DRIVER_OPTIONS, Call, Work, as_shared

# Each with what a missing entry means.
_PER_RUN_OPTIONS = dict.fromkeys(("lower", "upper", "step", "simplex", "max_evals", "key"), np.nan)
_PER_RUN_OPTIONS |= {"lower": -np.inf, "upper": np.inf}


def read_work(
    fun: Any, x0: PyTree, args: Any, options: dict[str, Any], axes: tuple[Any, ...]
) -> Work:
    """It reads no row of a stored array."""
    x0_axis, args_axes, option_axes = axes
    options = {"method": DEFAULT_METHOD, "has_aux": False, **DRIVER_OPTIONS, **options}
    option_axes = dict(option_axes or {})
    for name, axis in option_axes.items():
        if name not in _PER_RUN_OPTIONS or options.get(name) is None:
            raise ValueError(
                f"`option_axes` may name given options among {tuple(_PER_RUN_OPTIONS)}."
            )
        options[name], option_axes[name] = with_runs_first(options[name], axis)
    if is_traced(fun, x0, args, options):
        raise TypeError("`sweep` cannot run under `jit`, `vmap` or `grad`. Use `vmap(minimize)`.")

    options = by_label(labelled_start(x0, x0_axis), args, options)
    x0, x0_axis = with_runs_first(x0, x0_axis)
    require_one_order({"x0": x0})
    x0, args = leave_stored(x0, "x0"), leave_stored(as_tuple(args), "args")
    options |= {name: leave_stored(options[name], name) for name in option_axes}
    for name, missing in _PER_RUN_OPTIONS.items():
        if options.get(name) is not None:
            options[name] = read_tree(options[name], name, missing)
    args_axes = tuple(args_axes) if isinstance(args_axes, list) else args_axes
    data = Swept("args", read_data(args, "args", floats=False), args_axes)
    others = [Swept("x0", read_tree(x0, "x0"), x0_axis)]
    others += [Swept(name, options[name], axis) for name, axis in option_axes.items()]
    return _with_a_key_each(_likeliest(fun, data, others, options))


def labelled_start(x0: PyTree, axis: Any) -> PyTree:
    """What gives the parameters their labels: the batch with its runs first, or a listed start."""
    lists_starts = axis is not None and isinstance(x0, list) and x0 and has_labels(x0[0])
    return x0[0] if lists_starts else with_runs_first(x0, axis)[0]


def _likeliest(fun: Any, data: Swept, others: list[Swept], options: dict[str, Any]) -> Work:
    """A sequence in `args` lists the runs, unless the objective can take it as a PyTree."""
    listed = _work(fun, data, others, options)
    if jax.tree.structure(listed.whole.args) == jax.tree.structure(data.tree):
        return listed
    try:
        kept = _work(fun, data._replace(is_pytree=True), others, options)
        if kept.structure == listed.structure:
            return listed
        _, x0, args, own = _with_a_key_each(kept).blank.call(0)
        layout, x = read_start(x0)
        key = {} if own.get("key") is None else {"key": read_key(own["key"])}
        plain = fun.residuals if isinstance(fun, SumOfSquares) else fun
        eqx.filter_eval_shape(lambda x, args: plain(layout.unflatten(x), *args, **key), x, args)
    except Exception:  # Whatever the objective makes of the wrong form.
        return listed
    warn(
        "A list or tuple in `args` could hold one item per run, but is read as a PyTree, whose"
        " arrays have the runs along their axis. For one item per run, pass `np.stack(items)`. For"
        " a PyTree, pass a dict or a tuple of arrays, and give what is shared the axis None."
    )
    return kept


def _work(fun: Any, data: Swept, others: list[Swept], options: dict[str, Any]) -> Work:
    trees, flags, size = find_runs([others[0], data, *others[1:]])
    call = Call(fun, trees.pop("x0"), read_args(trees.pop("args")), options | trees)
    own = Call(as_shared(fun), flags.pop("x0"), flags.pop("args"), as_shared(call.options) | flags)
    return Work.of(call, own, size)


def _with_a_key_each(work: Work) -> Work:
    """Run k gets the shared key with k folded in, whatever the batch's size and chunks."""
    call, flags = work.whole, work.flags
    if call.options.get("key") is None or flags.options["key"]:
        return work
    fold = jax.vmap(jax.random.fold_in, (None, 0))
    keys = fold(read_key(call.options["key"]), np.arange(work.size, dtype=np.uint32))
    call.options["key"], flags.options["key"] = keys, True
    return Work.of(call, flags, work.size)
