"""Arrays that may not fit in memory, such as memory maps and those of Zarr, h5py and Dask.

They are recognised by their protocols. The other readers pass over `Stored` and `Rows`.
"""

import contextlib
import dataclasses
import functools
import math
import mmap
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .arrays import computed, is_array_like, read_array, read_data

# From what slicing gave, and the argument's name, to a plain array.
Convert: TypeAlias = Callable[[Any, str], np.ndarray]
Box: TypeAlias = tuple[slice, ...]

_PART_BYTES, _FEWEST_PARTS = 2**24, 16


@dataclasses.dataclass(frozen=True, eq=False)
class Rows:
    """An array with a row for each run, whose rows are fetched when they are wanted."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[range], np.ndarray]
    grain: int = 1
    """How many rows are stored together, so that reading one of them costs as much as all."""

    @property
    def whole(self) -> np.ndarray:
        return self.read(range(self.shape[0]))

    @property
    def parts(self) -> list[range]:
        """For a pass that solves nothing, in little memory."""
        size, row = self.shape[0], max(1, row_bytes(self))
        return split(range(size), max(1, min(_PART_BYTES // row, size // _FEWEST_PARTS)))


@dataclasses.dataclass(frozen=True, eq=False)
class Stored:
    """A user's array, not yet read."""

    source: Any
    name: str
    convert: Convert
    dtype: np.dtype
    axes: tuple[int | None, ...]
    """For each axis, that of `source`; or None for an added one of length 1."""

    @staticmethod
    def of(source: Any, name: str, convert: Convert) -> "Stored":
        if not all(isinstance(size, int | np.integer) for size in source.shape):
            raise ValueError(
                f"`{name}` has the shape {source.shape}, which must be known. With Dask, call"
                " `compute_chunk_sizes()`."
            )
        nothing = np.empty(0, source.dtype)
        if nothing.dtype.kind in "iu":  # As in netCDF, they may be unpacked to floats when read.
            with contextlib.suppress(Exception):
                nothing = np.asanyarray(computed(source[:0]))
        dtype = convert(nothing, name).dtype
        return Stored(source, name, convert, dtype, tuple(range(len(source.shape))))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(1 if axis is None else int(self.source.shape[axis]) for axis in self.axes)

    @property
    def ndim(self) -> int:
        return len(self.axes)

    @functools.cached_property
    def whole(self) -> np.ndarray:
        return self._read((slice(None),))

    def with_first(self, axis: int) -> "Stored":
        axes = list(self.axes)
        return dataclasses.replace(self, axes=(axes.pop(axis), *axes))

    def rearranged(self, order: tuple[int | None, ...]) -> "Stored":
        axes = tuple(None if axis is None else self.axes[axis] for axis in order)
        return dataclasses.replace(self, axes=axes)

    def rows(self, batch: tuple[int, ...]) -> Rows:
        """With its leading axes broadcast to `batch`, and then flattened."""
        own = self.shape[len(batch) :]

        def of_box(box: Box) -> np.ndarray:
            pairs = zip(box, self.shape, strict=False)
            found = self._read(tuple(slice(0, 1) if size == 1 else part for part, size in pairs))
            lengths = [part.stop - part.start for part in box]
            # A copy, since a source may use its buffer again.
            copy = np.array(np.broadcast_to(found, (*lengths, *own)), order="C")
            return copy.reshape(math.prod(lengths), *own)

        def read(runs: range) -> np.ndarray:
            parts = [of_box(box) for box in _boxes(runs, batch)]
            _release(_mapping(self.source))
            return parts[0] if len(parts) == 1 else np.concatenate(parts)

        band = _stored_together(self.source, self.axes[0])
        grain = 1 if band == 1 else band * math.prod(batch[1:])
        return Rows((math.prod(batch), *own), self.dtype, read, grain)

    def _read(self, box: Box) -> np.ndarray:
        parts = {axis: part for axis, part in zip(self.axes, box, strict=False) if axis is not None}
        index = tuple(parts.get(axis, slice(None)) for axis in range(max(parts, default=0) + 1))
        place = f"`{self.name}[{', '.join(map(_as_text, index))}]`"
        try:
            found = np.asanyarray(computed(self.source[index[0] if len(index) == 1 else index]))
        except Exception as error:
            raise OSError(f"Could not read {place}. {type(error).__name__}: {error}") from error
        found = self.convert(found, self.name)
        shape = [len(range(n)[parts.get(k, slice(None))]) for k, n in enumerate(self.source.shape)]
        if list(found.shape) != shape or not np.can_cast(found.dtype, self.dtype, "same_kind"):
            raise OSError(
                f"{place} gave {found.dtype}{list(found.shape)}, but its `dtype` and `shape`"
                f" promise {self.dtype}{shape}."
            )
        found = found.transpose([axis for axis in self.axes if axis is not None])
        added = [k for k, axis in enumerate(self.axes) if axis is None]
        return np.expand_dims(found, added).astype(self.dtype, copy=False)


def is_stored(value: Any) -> bool:
    if not hasattr(type(value), "__getitem__") or _is_in_memory(value):
        return False
    if isinstance(value, np.ndarray) or getattr(value, "_in_memory", False) is True:
        return _mapping(value) is not None and value.ndim > 0
    try:
        return len(value.shape) > 0 and np.dtype(value.dtype).kind != "O"
    except (AttributeError, TypeError):
        return False


def is_any_array(leaf: Any) -> bool:
    """Read or not."""
    return eqx.is_array(leaf) or isinstance(leaf, Stored | Rows)


def _as_data(rows: Any, name: str) -> np.ndarray:
    return read_data(read_array(rows, name), name)


def leave_stored(tree: PyTree, name: str, convert: Convert = _as_data) -> PyTree:
    """With a `Stored` in place of each array that should not be read whole."""

    def wrap(path: Any, leaf: Any) -> Any:
        if isinstance(leaf, Mapping) and is_array_like(leaf):  # Such as xarray's `Dataset`.
            return leave_stored(dict(leaf), name + jax.tree_util.keystr(path), convert)
        if not is_stored(leaf):
            return leaf
        return Stored.of(leaf, name + jax.tree_util.keystr(path), convert)

    return jax.tree.map_with_path(wrap, tree)


def read_whole(tree: PyTree, kinds: Any = Stored) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.whole if isinstance(leaf, kinds) else leaf, tree)


def with_blanks(tree: PyTree) -> PyTree:
    """For a look at shapes: ones that take no memory, in place of what has not been read."""

    def blank(leaf: Any) -> Any:
        is_unread = isinstance(leaf, Stored | Rows)
        return np.broadcast_to(np.ones((), leaf.dtype), leaf.shape) if is_unread else leaf

    return jax.tree.map(blank, tree)


def rows_of(array: Any, runs: range) -> Any:
    return array.read(runs) if isinstance(array, Rows) else array[runs.start : runs.stop]


def checked(array: Any, check: Callable[[Any, range], Any]) -> Any:
    """What `check` makes of its rows: now, or when they are read."""
    if isinstance(array, Rows):
        return dataclasses.replace(array, read=lambda runs: check(array.read(runs), runs))
    return check(array, range(len(array) if array.ndim else 0))


def row_bytes(array: Any) -> int:
    return math.prod(array.shape[1:]) * array.dtype.itemsize


def split(runs: range, length: int) -> list[range]:
    return [runs[start : start + length] for start in range(0, len(runs), length)]


def _is_in_memory(value: Any) -> bool:
    """Arrays of JAX, of pandas and sparse ones. xarray has `_in_memory` to say so."""
    is_table = hasattr(type(value), "to_numpy") and not hasattr(type(value), "_in_memory")
    is_jax = isinstance(value, jax.Array | np.generic) or hasattr(type(value), "weak_type")
    return is_table or is_jax or hasattr(type(value), "todense")


def _boxes(runs: range, shape: tuple[int, ...]) -> Iterator[Box]:
    """A few slices of an array of this shape, which hold these of its flat positions in order."""
    inner, start = math.prod(shape[1:]), runs.start
    while start < runs.stop:
        first, offset = divmod(start, inner)
        count = 0 if offset else (runs.stop - start) // inner
        if count:
            yield slice(first, first + count), *(slice(0, size) for size in shape[1:])
            start += count * inner
        else:
            part = range(offset, min(inner, runs.stop - first * inner))
            yield from ((slice(first, first + 1), *box) for box in _boxes(part, shape[1:]))
            start += len(part)


def _as_text(part: slice) -> str:
    return ":" if part.start is None else f"{part.start}:{part.stop}"


def _stored_together(source: Any, axis: int | None) -> int:
    """Zarr and h5py give one length for each axis, and Dask gives all."""
    chunks = getattr(source, "chunks", None)
    if axis is None or not isinstance(chunks, tuple) or len(chunks) != len(source.shape):
        return 1
    return int(np.max(chunks[axis], initial=1))


def _mapping(array: Any) -> np.memmap | None:
    """The memory map that this is a view of."""
    if getattr(array, "_in_memory", False) is True:
        array = array.data
    while isinstance(array, np.ndarray) and not np.ma.isMaskedArray(array):
        if isinstance(array, np.memmap) and isinstance(array.base, mmap.mmap):
            return array
        array = array.base
    return None


def _release(mapping: Any) -> None:
    """Or every page that was read would count as this process's memory."""
    if mapping is not None and mapping.mode != "c":  # A private copy would lose its changes.
        with contextlib.suppress(AttributeError, OSError):
            mapping.base.madvise(mmap.MADV_DONTNEED)
