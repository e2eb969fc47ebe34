"""A run's progress, and the basins of a search."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import simplex
from .._inputs.functions import results_at
from .._inputs.layout import flat_parameters
from .._schedules.history import History
from .._solve.solution import Solution
from .._sweep.minima import Search, rows_in
from ._common import pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_QUANTITIES = ("value", "parameters", "evaluations", "size", "condition")


def simplices(
    fun: Callable[..., Any], sol: Solution, args: tuple[Any, ...] = (), *, ax: "Axes | None" = None
) -> "Axes":
    """Draw the recorded simplices of a two-parameter run over the objective's contours.

    Args:
        fun: The objective. It is evaluated on a grid, within the run's bounds.
        sol: A run made with `history`.
        args: The objective's further arguments.
        ax: Where to draw. Default: a new figure.
    """
    vertices = np.asarray(_recorded(sol).simplex)
    if vertices.shape[-1] != 2 or sol.state is None:
        raise ValueError("`simplices` needs a run of `minimize` with exactly two parameters.")
    ax = ax or pyplot().subplots(layout="constrained")[1]
    assert ax is not None
    low, high = vertices.min(axis=(0, 1)), vertices.max(axis=(0, 1))
    margin = np.where(high > low, 0.15 * (high - low), 1)
    corners = sol.state._setup.region.clip(jnp.asarray(np.stack([low - margin, high + margin])))
    grid = np.stack(np.meshgrid(*np.linspace(corners[0], corners[1], 150).T), axis=-1)
    layout = sol.state._layout

    def value(x: jax.Array) -> jax.Array:
        return jnp.reshape(results_at(fun, layout.unflatten(x), args, sol.aux is not None)[0], ())

    heights = np.asarray(jax.vmap(jax.vmap(value))(jnp.asarray(grid, layout.dtype)))
    finite = np.ma.masked_invalid(heights)
    # Levels by quantile show a narrow valley as well as its walls.
    levels = np.unique(np.quantile(finite.compressed(), np.linspace(0, 1, 16)[1:] ** 2))
    ax.contour(grid[..., 0], grid[..., 1], finite, levels, colors="0.8", linewidths=0.7)

    from matplotlib.collections import PolyCollection

    outlines = PolyCollection(list(vertices), facecolors="none", linewidths=1, cmap="viridis")
    outlines.set_array(np.arange(1, len(vertices) + 1))
    ax.add_collection(outlines)
    ax.figure.colorbar(outlines, ax=ax, label="iteration")
    best = layout.free_part(flat_parameters(sol.x, ()))
    ax.plot(*best, "*", color="crimson", markersize=11, label="best point")
    ax.set(xlabel="parameter 0", ylabel="parameter 1")
    ax.legend()
    return ax


def convergence(sol: Solution, quantities: Sequence[str] = _QUANTITIES) -> "Figure":
    """Draw a run's progress against the iteration, a panel for each quantity.

    Args:
        sol: A run made with `history`.
        quantities: Any of "value", "parameters", "evaluations", "size" (σ+) and "condition".
    """
    quantities = [quantities] if isinstance(quantities, str) else quantities
    if not quantities or not set(quantities) <= set(_QUANTITIES):
        raise ValueError(f"`quantities` must be among {_QUANTITIES}, got {quantities!r}.")
    history = _recorded(sol)
    rows = len(history.fun)
    curves = {
        "value": lambda: history.fun,
        "parameters": lambda: flat_parameters(history.x, (rows,)),
        "evaluations": lambda: history.nfev,
        "size": lambda: jax.vmap(simplex.sigma_plus)(history.simplex),
        "condition": lambda: jax.vmap(simplex.condition)(history.simplex),
    }
    size = (6.4, 0.6 + 1.6 * len(quantities))
    figure, axes = pyplot().subplots(
        len(quantities), sharex=True, squeeze=False, figsize=size, layout="constrained"
    )
    for ax, name in zip(axes[:, 0], quantities, strict=True):
        curve = np.asarray(curves[name]())
        ax.plot(np.arange(1, rows + 1), curve)
        ax.set_ylabel(name)
        if name not in ("parameters", "evaluations") and curve.min() >= 0 < curve.max():
            ax.set_yscale("log")
        if name == "parameters" and curve.shape[1] <= 6:
            ax.legend([f"x[{k}]" for k in range(curve.shape[1])], ncols=curve.shape[1])
    axes[-1, 0].set_xlabel("iteration")
    return figure


def basins(
    found: Search, parameters: tuple[int, int] = (0, 1), *, ax: "Axes | None" = None
) -> "Axes":
    """Draw the starts of a `multistart`, coloured by the minimum that each reached.

    Args:
        found: The search.
        parameters: Which two of the flat parameters to show.
        ax: Where to draw. Default: a new figure.
    """
    starts = flat_parameters(found.starts, found.basins.shape)
    if len(parameters) != 2 or not all(0 <= k < starts.shape[1] for k in parameters):
        raise ValueError(f"`parameters` must be two indices below {starts.shape[1]}.")
    ax = ax or pyplot().subplots(layout="constrained")[1]
    assert ax is not None
    starts = starts[:, parameters]
    ends = flat_parameters(found.runs.x, found.basins.shape)[:, parameters]
    for k in range(len(found.minima)):
        members = found.basins == k
        label = f"f = {found.minima.fun[k]:.3g} ({members.sum()} runs)" if k < 10 else None
        ax.scatter(*starts[members].T, s=9, color=f"C{k % 10}", alpha=0.6, linewidths=0)
        star = dict(s=180, marker="*", color=f"C{k % 10}", edgecolors="black", zorder=3)
        ax.scatter(*ends[members][0], label=label, **star)  # pyright: ignore[reportArgumentType]
    if np.any(found.basins < 0):
        ax.scatter(
            *starts[found.basins < 0].T, s=12, marker="x", color="0.5", label="not converged"
        )
    ax.set(xlabel=f"parameter {parameters[0]}", ylabel=f"parameter {parameters[1]}")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _recorded(sol: Solution) -> History:
    """The filled rows of a single run's history."""
    if sol.history is None:
        raise ValueError("This run has no history. Pass `history=1000`, say, to `minimize`.")
    if np.ndim(sol.fun):
        raise ValueError("This is a batch. Pick a run with `sol[k]`.")
    rows = int(sol.history.length)
    if rows == 0:
        raise ValueError("This run ended before its first iteration, so there is nothing to plot.")
    return rows_in(sol.history, slice(rows))
