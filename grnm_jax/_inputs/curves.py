"""The arguments of `curve_fit`: which of them differ from curve to curve."""

import contextlib
import inspect
import itertools
import math
from collections.abc import Callable, Collection, Iterator
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._checks import namespace
from .arrays import lists_to_arrays, read_tree
from .axes import axes_of
from .labels import require_one_order
from .layout import read_start
from .points import Points, begins_with, is_per_curve, read_points, weighed
from .squares import SumOfSquares, shapes_of
from .stored import Rows, Stored, leave_stored, read_whole, rows_of, with_blanks

_FAILS, _ONE_NUMBER, _WHOLE_CURVE = range(3)


class Curves(NamedTuple):
    """What differs from curve to curve has one flat leading axis, which `axes` marks with 0."""

    shape: tuple[int, ...]
    p0: PyTree
    p0_axes: PyTree
    args: Points
    """x, y and the weights. A point that is left out has NaN for y."""
    axes: Points


class Misfit(eqx.Module):
    """A curve's residuals. NaN marks a point left out, so a model's own NaN becomes inf."""

    model: Callable[..., Any]

    def __call__(self, p: PyTree, x: PyTree, y: Array, weights: Any, **key: Any) -> Array:
        fitted = predict(self.model, p, x, y.shape, **key)
        gaps = jnp.isnan(y)
        residuals = jnp.where(gaps, 0, y).astype(jnp.result_type(float, fitted)) - fitted
        residuals = residuals if weights is None else residuals * weights.astype(residuals.dtype)
        return jnp.where(gaps, jnp.nan, jnp.where(jnp.isnan(residuals), jnp.inf, residuals))


class OfParameters(eqx.Module):
    """A constraint of a fit, which is not given the curve."""

    function: Callable[..., Any]

    def __call__(self, p: PyTree, *curve: Any) -> Any:
        return self.function(p)


class SquaresWithGaps(SumOfSquares):
    _has_gaps: ClassVar[bool] = True


def predict(model: Any, p: PyTree, x: PyTree, shape: tuple[int, ...], **key: Any) -> Array:
    fitted = jnp.asarray(model(p, x, **key))
    if fitted.shape not in (shape, ()):
        raise ValueError(
            f"`model(p, x)` has shape {fitted.shape}, but a curve of `y` has shape {shape}. The"
            " model is given one curve's `p` and `x`, and the points are `y`'s last axis."
        )
    return jnp.broadcast_to(fitted, shape)


def read_curves(
    model: Any, x: PyTree, y: Any, p0: PyTree, sigma: Any, at_once: bool = False
) -> Curves:
    """The curves of stored arrays are left to be read in chunks, unless `at_once`."""
    curves = _likeliest(model, x, y, p0, sigma)
    starts, points = read_whole((curves.p0, curves.args), Stored | Rows if at_once else Stored)
    return curves._replace(p0=starts, args=weighed(points, curves.axes))


def read_one_curve(model: Any, x: PyTree, y: Any, p: PyTree, sigma: Any, curve: int) -> Points:
    """The x, y and weights of the curve whose parameters are `p`."""
    curves = _best(model, _readings(model, x, y, p, sigma, shares_p0=(True,)).values())
    return _pick(weighed(read_whole(curves.args), curves.axes), curves.axes, curve)


def _likeliest(model: Any, x: PyTree, y: Any, p0: PyTree, sigma: Any) -> Curves:
    """Where an input merely happens to begin with the curves' shape, only the model can tell."""
    readings = _readings(model, x, y, p0, sigma, shares_p0=(False, True))
    curves = _best(model, readings.values())
    shared = readings.get((not jax.tree.leaves(curves.axes[0]), True), curves)
    if shared is curves or not _match(model, shared) == _match(model, curves) > _FAILS:
        return curves
    if math.prod(curves.shape) == 1:
        return shared
    raise ValueError(
        f"`p0` has shape {shapes_of(lists_to_arrays(p0))} and the curves have {curves.shape}, so it"
        " could be one start for all or one for each. Give each curve a row: broadcast a shared"
        " start, or add a last axis of length 1 to a number for each."
    )


def _readings(
    model: Any, x: PyTree, y: Any, p0: PyTree, sigma: Any, shares_p0: tuple[bool, ...]
) -> dict[tuple[bool, bool], Curves]:
    """By whether `x` and `p0` are shared, with the likeliest first. The gaps are still there."""
    _check_model(model)
    require_one_order({"x": x, "y": y, "sigma": sigma})
    readings, points = {}, read_points(x, y, sigma)
    for shares_x, shares in itertools.product((False, True), shares_p0):
        curves = _split(*points, p0, shares_x, shares)
        kind = not jax.tree.leaves(curves.axes[0]), not jax.tree.leaves(curves.p0_axes)
        readings.setdefault(kind, curves)
    return readings


def _best(model: Any, readings: Collection[Curves]) -> Curves:
    if len(readings) == 1:
        return next(iter(readings))
    return max(readings, key=lambda curves: _match(model, curves))


def _split(x: PyTree, y: Any, sigma: Any, p0: PyTree, shares_x: bool, shares_p0: bool) -> Curves:
    shape, points = y.shape[:-1], y.shape[-1]

    def split(tree: PyTree, is_own: Callable[[Any], bool]) -> tuple[PyTree, PyTree]:
        def flat(leaf: Any) -> Any:
            if isinstance(leaf, Stored):
                return leaf.rows(shape)
            own = leaf.shape[len(shape) :]
            return namespace(leaf).broadcast_to(leaf, shape + own).reshape(math.prod(shape), *own)

        axes = jax.tree.map(lambda leaf: 0 if shape and is_own(leaf) else None, tree)
        return jax.tree.map(lambda leaf: flat(leaf) if shape and is_own(leaf) else leaf, tree), axes

    x, x_axes = split(x, lambda leaf: not shares_x and is_per_curve(leaf, shape, points))
    (y, sigma), axes = split((y, sigma), lambda leaf: leaf.ndim > 1)
    starts = read_tree(leave_stored(p0, "p0"), "p0")
    starts, p0_axes = split(starts, lambda leaf: begins_with(leaf, shape))
    if shares_p0 or not jax.tree.leaves(p0_axes):
        starts, p0_axes = p0, None
    elif axes_of(p0) and len(shape) == 1:
        starts, p0_axes = p0, 0
    return Curves(shape, starts, p0_axes, (x, y, sigma), (x_axes, *axes))


@contextlib.contextmanager
def explaining_shapes(model: Any, curves: Curves, x: PyTree, p0: PyTree) -> Iterator[None]:
    """An input whose batch shape is wrong is taken to be shared, and so fails within the model."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if not curves.shape or "shape" not in str(error) or _match(model, curves) > _FAILS:
            raise
        y = (*curves.shape, curves.args[1].shape[-1])
        x, p0 = (shapes_of(lists_to_arrays(tree)) for tree in (x, p0))
        raise ValueError(
            f"`x` has shape {x} and `p0` has shape {p0}, but `y` has shape {y}. An array that"
            f" differs between curves must begin with {curves.shape}. The model failed: {error}"
        ) from error


def _check_model(model: Any) -> None:
    if not callable(model):
        raise TypeError(f"`model` must be a function `model(p, x)`, got {model!r}.")
    given = inspect.signature(model).parameters.values() if inspect.isfunction(model) else ()
    needed = [p.name for p in given if p.kind == p.POSITIONAL_OR_KEYWORD and p.default is p.empty]
    if set(needed[2:]) - {"key"}:
        raise TypeError(
            f"`model` is called as `model(p, x)`, but takes {needed}. For a model written for"
            " SciPy, pass `lambda p, x: model(x, *p)`."
        )


def _pick(tree: PyTree, axes: PyTree, curve: int) -> PyTree:
    def pick(axis: Any, part: PyTree) -> PyTree:
        return part if axis is None else rows_of(part, range(curve, curve + 1))[0]

    return jax.tree.map(pick, axes, tree, is_leaf=lambda axis: axis is None)


def _match(model: Any, curves: Curves) -> int:
    """What the model makes of one curve's inputs."""
    x, y, _ = _pick(with_blanks(curves.args), curves.axes, 0)
    try:
        starts = with_blanks(leave_stored(curves.p0, "p0"))
        layout, p = read_start(_pick(starts, curves.p0_axes, 0))
        fitted = eqx.filter_eval_shape(
            lambda p, x: jnp.asarray(model(layout.unflatten(p), x)), p, x
        )
    except Exception:  # Whatever the model makes of the wrong form.
        return _FAILS
    return {(): _ONE_NUMBER, y.shape: _WHOLE_CURVE}.get(fitted.shape, _FAILS)
