"""Reading `integers`."""

from typing import Any

import numpy as np

from .._checks import Requirement, namespace
from .._types import Vector
from .held import positions_of, require_apart
from .layout import Layout
from .names import ByName

_MOST_INTEGERS = 30  # A poll has 2 d² points, and fitting a quadratic to them costs d⁶.


def free_integers(layout: Layout, names: ByName | None) -> tuple[int, ...]:
    """Their positions among the free parameters."""
    held, positions = layout.held, positions_of(layout.whole, names, "integers")
    if held is not None:
        require_apart(layout.whole, names, "integers", held.tied, "tied")
        positions = [held.free.index(k) for k in positions if k in held.free]
    if len(positions) > _MOST_INTEGERS:
        raise ValueError(f"`integers` has {len(positions)}, and the limit is {_MOST_INTEGERS}.")
    return tuple(positions)


def rounded(
    positions: list[int], x: Vector, lower: Vector | None, upper: Vector | None
) -> tuple[Vector, Any, Any, list[Requirement]]:
    """The start and the bounds, moved to whole numbers within those bounds."""
    xp, is_whole = namespace(x, lower, upper), np.isin(range(len(x)), positions)
    low = -np.inf if lower is None else lower
    high = np.inf if upper is None else upper
    least, most = xp.where(is_whole, xp.ceil(low), low), xp.where(is_whole, xp.floor(high), high)
    is_inside, limit = (x >= low) & (x <= high), largest_integer(x.dtype)
    nearest = xp.where(is_inside, xp.clip(xp.round(x), least, most), x)
    requirements = [
        (
            ~(least > most) | (low > high),
            "The bounds of one of the `integers` hold no whole number. Widen them.",
        ),
        (
            ~(is_whole & (abs(x) > limit) & (abs(x) < np.inf)),
            f"One of the `integers` starts beyond {limit:,.0f}, where {x.dtype} cannot tell"
            " neighbours apart. Subtract an offset, or use float64.",
        ),
    ]
    lower, upper = (
        None if b is None else a.astype(x.dtype) for a, b in ((least, lower), (most, upper))
    )
    return xp.where(is_whole, nearest, x).astype(x.dtype), lower, upper, requirements


def largest_integer(dtype: Any) -> float:
    """Whose neighbours, and theirs, the dtype still holds."""
    return 1 / float(np.finfo(dtype).eps)
