"""Picking runs out of a batch. An index counts the batch's axes alone."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..._checks import is_traced
from ..._inputs.arrays import is_array_like, is_key
from ..._inputs.axes import BatchLabels, dims_of

_PICKED = "run"  # The dimension along which a mask leaves the runs of several.


def by_name(labels: BatchLabels | None, index: Any) -> Any:
    """A mask that is a DataArray, with its dimensions in the batch's order."""
    dims, own = labels.dims if labels else (), dims_of(index)
    if not (dims and own and index.dtype == bool):
        return index
    if {*own} != {*dims[: len(own)]}:
        raise IndexError(f"The mask has the dimensions {own}, but the batch has {list(dims)}.")
    return index.transpose(*dims[: len(own)])


def picked(batch: PyTree, shape: tuple[int, ...], index: Any) -> PyTree:
    if not shape and any(part is not ... and part is not None for part in _parts(index)):
        raise IndexError("This is one run, not a batch. Its parameters are in `x`.")
    # A batch without axes has no grid to carry a new one.
    grids = _grids(shape, index) if shape else _parts(index)

    def pick(leaf: Any) -> Any:
        if is_traced(leaf, grids) or is_key(leaf) or not getattr(leaf, "is_fully_addressable", 1):
            return jnp.asarray(leaf)[grids]
        rows = np.asarray(np.asarray(leaf)[grids])  # In NumPy, this compiles nothing.
        return jax.device_put(rows) if isinstance(leaf, jax.Array) else rows

    return jax.tree.map(lambda leaf: pick(leaf) if eqx.is_array(leaf) else leaf, batch)


def picked_labels(labels: BatchLabels | None, index: Any) -> BatchLabels | None:
    """They follow integers and slices, and any index that leaves one axis."""
    if labels is None or is_traced(index):
        return None
    (indexes, dims, coords), parts = labels, [*_parts(index)]
    if all(part is ... or type(part) in (int, slice) for part in parts):
        gap = parts.index(...) if ... in parts else len(parts)
        parts[gap : gap + 1] = [slice(None)] * (len(indexes) - len(parts) + (... in parts))
        kept = [k for k, part in enumerate(parts) if isinstance(part, slice)]
        return BatchLabels(
            tuple(indexes[k][parts[k]] for k in kept),
            tuple(dims[k] for k in kept if dims),
            _coordinates_at(coords, dims, parts),
        )
    grids = _grids(tuple(map(len, indexes)), index)
    if not grids or np.ndim(grids[0]) != 1:
        return None
    levels = [own[grid] for own, grid in zip(indexes, grids, strict=True)]
    if len(levels) == 1:
        return BatchLabels(tuple(levels), dims, _coordinates_at(coords, dims, grids))
    import pandas

    if dims:
        import xarray

        coords = _coordinates_at(coords, dims, [xarray.Variable(_PICKED, grid) for grid in grids])
    return BatchLabels((pandas.MultiIndex.from_arrays(levels),), dims and (_PICKED,), coords)


def _coordinates_at(coords: Any, dims: tuple[Any, ...], parts: Any) -> Any:
    if coords is None:
        return None
    return coords.isel(dict(zip(dims, parts, strict=True)), missing_dims="ignore")


def _parts(index: Any) -> tuple[Any, ...]:
    def plain(part: Any) -> Any:
        if is_traced(part) or not (is_array_like(part) or isinstance(part, list)):
            return part
        part = np.asarray(part, int if np.size(part) == 0 and isinstance(part, list) else None)
        return int(part) if part.ndim == 0 and part.dtype.kind in "iu" else part

    return tuple(map(plain, index if isinstance(index, tuple) else (index,)))


def _grids(shape: tuple[int, ...], index: Any) -> tuple[Any, ...]:
    """Where along each axis the picked runs lie. Unlike JAX, NumPy refuses one out of range."""
    parts, xp = _parts(index), jnp if is_traced(index) else np
    if any(isinstance(part, str) for part in parts):
        raise TypeError(f"An index picks runs, got {index!r}. Parameters are in `x` and `stderr`.")
    return tuple(xp.broadcast_to(grid, shape)[parts] for grid in np.indices(shape, sparse=True))
