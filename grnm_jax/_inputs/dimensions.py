"""Which axes of `y` hold the points of one data set, and other arrays' axes matched by name."""

import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree

from .._checks import is_traced, warn
from .arrays import is_array_like, lists_to_arrays
from .axes import BatchLabels, axes_of, dims_of
from .stored import Stored, is_stored

# For each new axis, the old one; or None for one of length 1.
Order: TypeAlias = tuple[int | None, ...]


class Dimensions(NamedTuple):
    count: int  # pyright: ignore[reportIncompatibleMethodOverride]
    """How many axes hold the points."""
    sizes: Mapping[Hashable, int]
    """Of `y`'s axes by name, if they have names, with the points' last."""
    is_given: bool

    @property
    def batch(self) -> list[Hashable]:
        return list(self.sizes)[: -self.count]

    @property
    def points(self) -> list[Hashable]:
        return list(self.sizes)[-self.count :]

    def shared_with(self, value: Any) -> list[Hashable]:
        """The axes of `y` that it has too. The names that xarray makes up mean nothing."""
        own = _sizes(value).items()
        return [dim for dim, size in own if self.sizes.get(dim) == size and not _is_made_up(dim)]

    def is_per_curve(self, value: Any) -> bool | None:
        """None if the names do not tell."""
        shared = self.shared_with(value)
        if set(shared) & set(self.batch):
            return True
        return False if shared and len(shared) == len(dims_of(value)) else None

    def order_of(self, value: Any) -> Order | None:
        """The batch's axes come first, if it has any. Its own keep their side of the points'."""
        own, shared = dims_of(value), self.shared_with(value)
        if not shared:
            return None
        batch = self.batch if self.is_per_curve(value) else []
        rest = [dim for dim in own if dim not in batch or dim not in shared]
        places = [k for k, dim in enumerate(rest) if dim in shared]
        order = [own.index(dim) for dim in rest if dim not in shared]
        place, points = (places[0], self.points) if places else (0, [])

        def axes(dims: list[Hashable]) -> list[int | None]:
            return [own.index(dim) if dim in shared else None for dim in dims]

        return (*axes(batch), *order[:place], *axes(points), *order[place:])

    def with_batch_first(self, start: PyTree) -> PyTree:
        """A start keeps its labels, which name the parameters."""

        def arrange(leaf: Any) -> Any:
            if not self.is_per_curve(leaf) or dims_of(leaf)[: len(self.batch)] == self.batch:
                return leaf
            lacking = {dim: self.sizes[dim] for dim in self.batch if dim not in leaf.dims}
            return leaf.expand_dims(lacking).transpose(*self.batch, ...)

        return jax.tree.map(arrange, without_datasets(start)) if self.sizes else start

    def batch_labels(self, y: Any, rank: int) -> BatchLabels | None:
        if not axes_of(y):
            return None
        if self.sizes:
            coords = y.coords.to_dataset().drop_dims(self.points, errors="ignore")
            return BatchLabels(tuple(map(y.get_index, self.batch)), tuple(self.batch), coords)
        return BatchLabels(tuple(y.axes[:rank])) if hasattr(y, "axes") else None


def possible_dimensions(x: PyTree, y: Any, point_axes: Any) -> list[Dimensions]:
    """With the likeliest first."""
    sizes = _sizes(y)

    def ending_in(points: list[Hashable], is_given: bool = True) -> Dimensions:
        order = [*(dim for dim in sizes if dim not in points), *points]
        return Dimensions(len(points), {dim: sizes[dim] for dim in order}, is_given)

    if isinstance(point_axes, int | np.integer) and not isinstance(point_axes, bool):
        if point_axes < 1:
            raise ValueError(f"`point_axes` counts trailing axes, from 1 up, got {point_axes}.")
        return [Dimensions(int(point_axes), sizes, True)]
    if point_axes is not None:
        return [ending_in(_read_names(point_axes, list(sizes)))]

    last = Dimensions(1, sizes, False)
    arrays = [leaf for leaf in jax.tree.leaves(lists_to_arrays(x)) if getattr(leaf, "shape", ())]
    if not any(map(last.shared_with, arrays)):
        _require_labels_last(arrays, y)
        return [last]
    dim = _dimension_of_points(arrays, last)
    return [last] if [dim] == last.points else [ending_in([dim], False), last]


def _dimension_of_points(arrays: list[Any], last: Dimensions) -> Hashable:
    """The one that all the predictors have. Among several, the last, unless they show another."""
    # An array without names may run along the last axis, as it would beside a plain `y`.
    shared = [set(last.shared_with(leaf) or last.points) for leaf in arrays]
    in_all = set.intersection(*shared)
    dims = [dim for dim in last.sizes if dim in (in_all or set.union(*shared))]
    chosen, is_doubtful = dims[-1], not in_all
    if not in_all:
        chosen = (
            [dim for dim in dims if dim in [getattr(a, "name", None) for a in arrays]] or dims
        )[-1]
    elif len(dims) > 1 and len(arrays) == 1 and not is_stored(arrays[0]):
        steps = {dim: np.diff(arrays[0], axis=dims_of(arrays[0]).index(dim)) for dim in dims}
        ordered = [dim for dim, own in steps.items() if np.all(own > 0) or np.all(own < 0)]
        if ordered and chosen not in ordered:
            is_doubtful = bool(np.any(steps[chosen]))
            chosen = chosen if is_doubtful else ordered[-1]
    if is_doubtful:
        warn(
            f"`x` runs along {dims}, and the points are taken to lie along {chosen!r} alone. Name"
            " the dimensions of one data set in `point_axes`."
        )
    return chosen


def rearranged(array: Any, order: Order) -> Any:
    if isinstance(array, Stored):
        return array.rearranged(order)
    shape = [1 if axis is None else array.shape[axis] for axis in order]
    return array.transpose([axis for axis in order if axis is not None]).reshape(shape)


def without_datasets(tree: PyTree) -> PyTree:
    """With a dict in place of each of xarray's."""

    def opened(leaf: Any) -> Any:
        return dict(leaf) if isinstance(leaf, Mapping) and is_array_like(leaf) else leaf

    return jax.tree.map(opened, tree)


def _sizes(value: Any) -> dict[Hashable, int]:
    return dict(zip(dims, value.shape, strict=True)) if (dims := dims_of(value)) else {}


def _is_made_up(dim: Hashable) -> bool:
    return re.fullmatch(r"dim_\d+", str(dim)) is not None


def _read_names(point_axes: Any, dims: list[Hashable]) -> list[Hashable]:
    names = list(point_axes) if isinstance(point_axes, list | tuple) else [point_axes]
    if not names or any(name not in dims or names.count(name) > 1 for name in names):
        known = f"names among {dims}" if dims else "names of dimensions, if `y` is a DataArray"
        raise ValueError(
            f"`point_axes` must be how many trailing axes hold one data set, or {known}, got"
            f" {point_axes!r}."
        )
    return names


def _require_labels_last(arrays: list[Any], y: Any) -> None:
    """Where two axes are equally long, only their labels can show which one `x` belongs to."""
    axes = axes_of(y) or []
    for x in arrays:
        if is_traced(x) or is_stored(x) or len(axes) < 2 or x.shape != y.shape[-1:]:
            continue
        values = np.asarray(x).tolist()
        matches = [len(labels) == len(values) and list(labels) == values for labels in axes]
        if any(matches) and not matches[-1] and values != list(range(len(values))):
            raise ValueError(
                f"`x` holds the labels of axis {matches.index(True)} of `y`, but the points must"
                " lie along the last axis. Transpose `y`, or name the dimension in `point_axes`."
            )
