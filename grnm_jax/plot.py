"""Plots of runs and searches. They need matplotlib, from the `plot` extra."""

import contextlib
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from . import simplex as _simplex
from ._inputs import curves as _curves
from ._inputs.functions import results_at as _results_at
from ._inputs.layout import flat_parameters as _flat
from ._schedules.history import History
from ._solve.band import band as _band
from ._solve.solution import Solution
from ._sweep.minima import Search
from ._sweep.minima import rows_in as _rows_in
from ._sweep.saved import SavedSweep as _SavedSweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["basins", "convergence", "fit", "simplices"]

_QUANTITIES = ("value", "parameters", "evaluations", "size", "condition")
# The parts of a curve, each with the colours of its data and of its fit.
_REAL = [("", np.real, "0.3", "C0")]
_COMPLEX = [(", real", np.real, "C0", "C0"), (", imaginary", np.imag, "C1", "C1")]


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
    ax = ax or _pyplot().subplots(layout="constrained")[1]
    assert ax is not None
    low, high = vertices.min(axis=(0, 1)), vertices.max(axis=(0, 1))
    margin = np.where(high > low, 0.15 * (high - low), 1)
    corners = sol.state._setup.region.clip(jnp.asarray(np.stack([low - margin, high + margin])))
    grid = np.stack(np.meshgrid(*np.linspace(corners[0], corners[1], 150).T), axis=-1)
    layout = sol.state._layout

    def value(x: jax.Array) -> jax.Array:
        return jnp.reshape(_results_at(fun, layout.unflatten(x), args, sol.aux is not None)[0], ())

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
    ax.plot(*_flat(sol.x, ()), "*", color="crimson", markersize=11, label="best point")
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
        "parameters": lambda: _flat(history.x, (rows,)),
        "evaluations": lambda: history.nfev,
        "size": lambda: jax.vmap(_simplex.sigma_plus)(history.simplex),
        "condition": lambda: jax.vmap(_simplex.condition)(history.simplex),
    }
    size = (6.4, 0.6 + 1.6 * len(quantities))
    figure, axes = _pyplot().subplots(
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
    starts = _flat(found.starts, found.basins.shape)
    if len(parameters) != 2 or not all(0 <= k < starts.shape[1] for k in parameters):
        raise ValueError(f"`parameters` must be two indices below {starts.shape[1]}.")
    ax = ax or _pyplot().subplots(layout="constrained")[1]
    assert ax is not None
    starts = starts[:, parameters]
    ends = _flat(found.runs.x, found.basins.shape)[:, parameters]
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


def fit(
    model: Callable[..., Any],
    x: Any,
    y: Any,
    sol: Solution | _SavedSweep,
    *,
    sigma: Any = None,
    point_axes: Any = None,
    index: int | tuple[int, ...] = (),
    level: float = 0.95,
) -> "Figure":
    """Draw a fitted curve over its data, with a confidence band, and below that the residuals.

    Args:
        model: As given to `curve_fit`.
        x: Likewise. Unless it is one real number per point, the points are drawn by position.
        y: Likewise.
        sol: The fit, or a saved sweep of fits. It has a band if it was made with `covariance=True`.
        sigma: As given to `curve_fit`. It adds error bars, and divides the residuals.
        point_axes: As given to `curve_fit`. An image's points are drawn row after row.
        index: Which curve, if there are many.
        level: The chance that the band holds the true curve, at any one x.
    """
    if not 0 < level < 1:
        raise ValueError(f"`level` must be between 0 and 1, got {level!r}.")
    shape = sol.shape if isinstance(sol, _SavedSweep) else np.shape(sol.fun)
    chosen = np.arange(np.prod(shape, dtype=int)).reshape(shape)[index]
    if np.ndim(chosen):
        raise ValueError(f"`index` must pick one of the curves, whose batch shape is {shape}.")
    sol = sol[index] if isinstance(sol, _SavedSweep) else _rows_in(sol, index)
    found = _curves.arrange(model, (x, y, sigma), sol.x, point_axes, shares_p0=(True,))
    if (given := found.data.batch) != shape:
        raise ValueError(f"`y` has curves of batch shape {given}, but `sol` has {shape}.")
    curves = _curves.likeliest(model, found)
    model, (x, y, weights) = _curves.model_for(model, curves), curves.one(int(chosen))
    fitted, widths = map(np.ravel, _band(model, x, y.shape, sol, level))
    y, weights = y.ravel(), None if weights is None else np.broadcast_to(weights, y.shape).ravel()
    is_axis = getattr(x, "shape", None) == y.shape and not np.iscomplexobj(x)
    places = np.asarray(x) if is_axis else np.arange(y.size)
    grid, curve = places, fitted
    if is_axis:
        fine = np.linspace(places.min(), places.max(), 400)
        with contextlib.suppress(TypeError, ValueError):  # A model may be tied to its own points.
            grid, (curve, widths) = fine, _band(model, fine, fine.shape, sol, level)

    figure, (top, bottom) = _pyplot().subplots(
        2, sharex=True, height_ratios=(3, 1), layout="constrained"
    )
    order = np.argsort(grid)
    bars = None if weights is None else np.where(np.isnan(y), 0, 1 / np.where(weights, weights, 1))
    residuals = (y - fitted) * (1 if weights is None else weights)
    has_band = np.isfinite(widths).all()
    bottom.axhline(0, color="C0", linewidth=1)
    for suffix, part, dots, colour in _COMPLEX if np.iscomplexobj(y) else _REAL:
        top.errorbar(
            places, part(y), bars, fmt=".", color=dots, elinewidth=0.8, label=f"data{suffix}"
        )
        top.plot(grid[order], part(curve)[order], color=colour, label=f"fit{suffix}")
        if has_band:
            low, high = part(curve - widths)[order], part(curve + widths)[order]
            label = f"{100 * level:g}% band{suffix}"
            top.fill_between(grid[order], low, high, facecolor=colour, alpha=0.3, label=label)
        bottom.plot(places, part(residuals), ".", color=dots)
    if not has_band:
        reason = "pass covariance=True" if sol.stderr is None else "print the fit to see why"
        top.plot([], [], " ", label=f"no band: {reason}")
    top.set_ylabel("y")
    top.legend()
    label = "residual" if weights is None else "residual / σ"
    bottom.set(xlabel="x" if is_axis else "point", ylabel=label)
    return figure


def _recorded(sol: Solution) -> History:
    """The filled rows of a single run's history."""
    if sol.history is None:
        raise ValueError("This run has no history. Pass `history=1000`, say, to `minimize`.")
    if np.ndim(sol.fun):
        raise ValueError("This is a batch. Pick a run with `jax.tree.map(lambda a: a[k], sol)`.")
    rows = int(sol.history.length)
    if rows == 0:
        raise ValueError("This run ended before its first iteration, so there is nothing to plot.")
    return _rows_in(sol.history, slice(rows))


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ModuleNotFoundError as error:
        raise ImportError("Plots need matplotlib: `pip install matplotlib`.") from error
    return pyplot
