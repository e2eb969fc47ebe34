"""Telling when the arguments of `curve_fit` were probably meant in another way."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec

import equinox as eqx
import jax
import numpy as np

from .._checks import is_traced, warn
from .arrays import lists_to_arrays
from .curves import FAILS, ONE_NUMBER, WHOLE_CURVE, Arrangement, Curves, match
from .models import SCIPYS_ORDER, warn_if_swapped
from .points import axes_of_points
from .squares import shapes_of
from .stored import is_any_array, with_blanks

_Arguments = ParamSpec("_Arguments")
_OWN_NAMES = {"`x0`": "`p0`", "`fun`": "`model`"}


def check_reading(model: Any, curves: Curves, found: Arrangement) -> None:
    p, x = curves.blank_inputs
    if sum(leaf.size for leaf in jax.tree.leaves(eqx.filter(p, eqx.is_inexact_array))) == 1:
        warn_if_swapped(model)
    if not jax.tree.leaves(curves.axes[0]):
        return
    whole, shape = found.data.points[0], curves.shape + curves.point_shape
    arrays = [leaf for leaf in jax.tree.leaves(x) if is_any_array(leaf)]
    has_points = any(axes_of_points(leaf.shape, curves.point_shape) for leaf in arrays)
    if not has_points and match(model, curves) == ONE_NUMBER:
        # A constant is one number for any x at all.
        all_x = with_blanks(whole)
        if match(lambda p, _: model(p, all_x), curves) != ONE_NUMBER:
            raise ValueError(
                f"`x` has shape {shapes_of(all_x)} and `y` has shape {shape}, so the model gives"
                " one number for a whole curve. The points must lie along the last axis of `y`:"
                " transpose it, or pivot a long table, or give a DataArray and `point_axes`. If"
                " each curve does have one `x`, repeat that for its points."
            )
    if not found.dimensions.is_given and _has_grids(whole, shape[-2:]):
        warn(
            f"`x` holds coordinate grids, but each row of `y` {shape} is fitted by itself. To fit"
            " a whole image, pass `point_axes=2`. If rows are meant, pass `point_axes=1`."
        )


@contextlib.contextmanager
def explaining_failures(model: Any, curves: Curves, found: Arrangement) -> Iterator[None]:
    """An input whose batch shape is wrong is taken to be shared, and so fails within the model."""
    try:
        yield
    except (TypeError, ValueError, LookupError) as error:
        if match(model, curves) > FAILS:
            raise
        swapped = lambda p, x: model(x, p), lambda p, x: model(x, *_each_number(p))
        if any(match(other, curves) == WHOLE_CURVE for other in swapped):
            raise TypeError(f"{SCIPYS_ORDER} The model failed: {error}") from error
        if not curves.shape or "shape" not in str(error):
            raise
        given = with_blanks(found.data.points[0]), lists_to_arrays(found.start)
        x, p0 = map(shapes_of, given)
        raise ValueError(
            f"`x` has shape {x} and `p0` has shape {p0}, but `y` has shape"
            f" {curves.shape + curves.point_shape}. An array that differs between curves must"
            f" begin with {curves.shape}. The model failed: {error}"
        ) from error


def noting_own_names(fit: Callable[_Arguments, Any]) -> Callable[_Arguments, Any]:
    """The checks that it shares with `minimize` use that function's names for the arguments."""

    @functools.wraps(fit)
    def noting(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Any:
        try:
            return fit(*args, **kwargs)
        except (TypeError, ValueError) as error:
            for name, own in _OWN_NAMES.items():
                if name in str(error):
                    error.add_note(f"In `curve_fit`, {name} stands for {own}.")
            raise

    return noting


def _each_number(p: Any) -> list[Any]:
    return [number for leaf in jax.tree.leaves(p) for number in leaf.ravel()]


def _has_grids(x: Any, image: tuple[int, ...]) -> bool:
    """Whether one predictor changes only from row to row, and another only along the rows."""
    planes = []
    for leaf in jax.tree.leaves(x):
        if eqx.is_array(leaf) and not is_traced(leaf) and leaf.ndim > 1:
            if leaf.shape[:-1] == image:
                planes += list(np.moveaxis(leaf, -1, 0))
            elif axes_of_points(leaf.shape[-2:], image):
                planes.append(np.asarray(leaf[(0,) * (leaf.ndim - 2)]))
    if len(planes) < 2:
        return False
    changes = {(bool(np.any(a != a[:1])), bool(np.any(a != a[:, :1]))) for a in planes}
    return {(True, False), (False, True)} <= changes
