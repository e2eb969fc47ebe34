"""The labels along each axis of a table or a labelled array."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from .arrays import is_array_like

Axes: TypeAlias = list[Sequence[Any]]


class BatchLabels(NamedTuple):
    indexes: tuple[Any, ...]
    """Those of pandas, one for each axis."""
    dims: tuple[Any, ...] = ()
    coords: Any = None
    """From a DataArray: the axes' names, and a Dataset of all the coordinates along them."""


def axes_of(value: Any) -> Axes | None:
    """None for anything else. xarray's are not listed, since they may be those of a vast batch."""
    if not is_array_like(value) or isinstance(value, Mapping):
        return None
    if hasattr(value, "axes"):  # pandas
        return [axis.tolist() for axis in value.axes]
    if hasattr(value, "dims") and hasattr(value, "indexes"):  # xarray
        return [
            _Coordinates(value.indexes[dim]) if dim in value.indexes else Positions(dim, size)
            for dim, size in zip(value.dims, value.shape, strict=True)
        ]
    if hasattr(value, "columns"):  # Polars
        return [list(range(len(value))), list(value.columns)]
    return None


def dims_of(value: Any) -> list[Any]:
    """The names of a DataArray's axes."""
    is_named = is_array_like(value) and not (isinstance(value, Mapping) or hasattr(value, "axes"))
    return list(getattr(value, "dims", ())) if is_named else []


@dataclasses.dataclass(frozen=True)
class Positions(Sequence[Any]):
    """Of a named axis without coordinates."""

    dim: Any
    size: int

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, index: Any) -> Any:
        chosen = range(self.size)[index]
        return [(self.dim, k) for k in chosen] if isinstance(chosen, range) else (self.dim, chosen)


@dataclasses.dataclass(frozen=True, eq=False)
class _Coordinates(Sequence[Any]):
    """A pandas index that acts as its list."""

    labels: Any

    def __len__(self) -> int:
        return len(self.labels)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.labels)

    def __getitem__(self, index: Any) -> Any:
        return self.labels[index].tolist() if isinstance(index, slice) else self.labels[index]

    def __eq__(self, other: Any) -> bool:
        if isinstance(other, _Coordinates):
            return self.labels.equals(other.labels)
        return len(self) == len(other) and list(self) == other
