"""A profile at evenly spaced values, for its plot."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._types import Flag, Scalar, Vector
from .end import FOUND, LOWER, End
from .fit import Fit
from .side import Side

_BEYOND = 1.3  # How far it goes, against the end.
_WITHOUT_END = 3.0  # What stands in for a missing end, against its guess.


def half_curve(
    fit: Fit, count: int, wanted: Flag, side: Side, end: End
) -> tuple[Float[Array, "2 count"], Flag]:
    """The values and the rises, from the centre outwards; and whether any needs the fallback."""
    reach = jnp.where(end.state == LOWER, end.latest.distance, _WITHOUT_END * side.guess)
    reach = jnp.where((end.state == FOUND) & (end.distance < jnp.inf), end.distance, reach)
    shares = jnp.linspace(0, 1, count + 1, dtype=reach.dtype)[1:]
    distances = jnp.minimum(_BEYOND * reach, side.room) * shares

    def refit(old: tuple[Vector, Vector], distance: Scalar) -> tuple[tuple[Vector, Vector], Any]:
        x, change = old
        new = side.refit(
            fit, distance, side.point(fit, distance, x + change), wanted & (side.room > 0)
        )
        rise = jnp.where(new.converged, new.fun - fit.value, jnp.nan)
        moved = jnp.where(new.fun < jnp.inf, new.x, x + change)
        return (moved, moved - x), (jnp.stack([side.value(distance), rise]), new.is_uncertified)

    change = jnp.nan_to_num(distances[0] * side.slopes)
    points, is_uncertified = lax.scan(refit, (fit.x + 0 * change, change), distances)[1]
    return points.T, jnp.any(is_uncertified)
