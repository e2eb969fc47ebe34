"""A search for all the minima in a box."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from .._inputs.labels import check_plain_rows
from .._inputs.options import by_label
from .._sweep.minima import Search, find_minima, fuller_corner, read_box, sobol_starts
from .._sweep.run import run_sweep


def multistart(
    fun: Callable[..., Any],
    lower: PyTree,
    upper: PyTree,
    args: Any = (),
    *,
    starts: int = 1024,
    seed: int = 0,
    radius: float = 3e-3,
    **options: Any,
) -> Search:
    """Minimise from Sobol starts spread over a box, and group the results into distinct minima.

    Args:
        fun: As in `minimize`.
        lower: One corner of the box, which also gives `x` its shape. The runs stay inside.
        upper: The other corner.
        args: Further arguments of `fun`.
        starts: How many runs.
        seed: Seeds the scrambling of the Sobol sequence.
        radius: Results closer than this share of the box, along every axis, are one minimum.
        **options: Any option of `sweep` but `gather`. The default `step` is 5% of the box.

    Example:
        >>> import grnm_jax as grnm
        >>> found = grnm.multistart(grnm.problems.himmelblau, [-5, -5], [5, 5], starts=64)
        >>> len(found.minima)
        4
    """
    if not radius >= 0:
        raise ValueError(f"`radius` must be zero or more, got {radius!r}.")
    if not options.get("gather", True):
        raise ValueError("`multistart` needs all its runs to group them, so not `gather=False`.")
    corner = fuller_corner(lower, upper)
    given = {"lower": lower, "upper": upper, **options}
    options = by_label(corner, args, given)
    layout, low, high = read_box(corner, options.pop("lower"), options.pop("upper"))
    check_plain_rows(corner, given, layout.size)
    x0 = sobol_starts(layout, low, high, starts, seed)
    options.setdefault("step", 0.05 * (high - low))
    axes = jax.tree.map(lambda leaf: 0 if eqx.is_inexact_array(leaf) else None, x0)
    options = dict(x0_axis=axes, lower=low, upper=high, **options)
    runs: Any = run_sweep(fun, x0, args, options, labelled=corner)
    return find_minima(runs, x0, radius * (high - low))
