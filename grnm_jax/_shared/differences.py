"""One curve's Jacobian by second-order differences, whose lengths follow from the residuals."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._geometry.precision import spacing
from .._geometry.region import Region
from .._geometry.runs import along_axes, finite_or
from .._geometry.vertices import norm
from .._methods.check.reading import slopes_along
from .._trees import repeat_while
from .._types import Count, Flag, Residuals, Scalar, Vector

_MOST_PASSES = 8
_NEAR_ENOUGH, _MOST_STRETCH = 4.0, 1e3  # Of a length against the best, and in one pass.
_TIGHT = 1.5  # Between a length that is too short and one that is too long.
_RETREAT = 1 / 16  # From a value that is not finite.
_IN_BEND, _CLEAR = 4.0, 100.0  # In roundings: what a second difference holds, and a usable change.
_MOST_BEND = 0.3  # Against the change. Beyond it, a difference is no slope.


class Differences(NamedTuple):
    centre: Residuals
    changes: Float[Array, "n m"]
    """Over each of the `lengths`. Zero where they are not finite, or only rounding."""
    lengths: Vector
    is_blind: Bool[Array, " n"]
    """The parameters that have an effect, but whose change is only a secant, as across a kink."""
    rounding: Scalar
    """The norm of the residuals' rounding errors."""
    evaluations: Count


class _Pass(NamedTuple):
    found: Differences
    wanted: Vector
    short: Vector
    long: Vector
    """The lengths that are known to be too short and too long."""
    again: Flag


def differences(
    residuals_at: Callable[[Vector], Residuals],
    x: Vector,
    region: Region,
    data_size: Scalar,
    earlier: Vector,
) -> Differences:
    """`earlier`: lengths that were of use nearby, or zeros."""
    n, precision, (lower, upper) = len(x), jnp.finfo(x.dtype), region.corners
    eps, least, below, above = (
        float(precision.eps),
        2 * spacing(x, region.step),
        x - lower,
        upper - x,
    )
    room = jnp.minimum(below, above)
    most = jnp.minimum(jnp.maximum(below, above) / 2, float(precision.max) ** 0.5)
    close_by = jnp.where(room < least, 0, least)[None]

    def one_pass(old: _Pass) -> _Pass:
        wanted, held = old.wanted, old.wanted > room
        lengths = (x + jnp.where(held & (below > above), -wanted, wanted)) - x
        others = jnp.where(held, 2 * lengths, -lengths)
        offsets = 0 * close_by, close_by, -close_by, along_axes(lengths), along_axes(others)
        rows = lax.map(residuals_at, region.clip(x[None] + jnp.concatenate(offsets)))
        centre, (close, ahead, behind) = rows[0], jnp.split(rows[1:] - rows[:1], [2, n + 2])
        floor = jnp.maximum(eps * (norm(centre) + data_size), precision.tiny)
        rounding = jnp.maximum(finite_or(norm(close[0] + close[1]), 0) / 2, floor)

        changes = slopes_along(ahead, behind, held[:, None])
        parts = changes / rounding, 2 * (ahead - changes) / rounding
        change, bend = (jnp.sqrt(jnp.sum(part * part, axis=1)) for part in parts)
        is_blind = ~(bend - _IN_BEND <= _MOST_BEND * change) | ~lax.is_finite(change)
        changes = jnp.where((lax.is_finite(change) & (change > _IN_BEND))[:, None], changes, 0)
        lengths, count = jnp.where(lengths == 0, 1, lengths), old.found.evaluations + len(rows)
        found = Differences(centre, changes, lengths, is_blind, rounding, count)

        better = wanted * _stretch(change, bend)
        grows, shrinks = better > _NEAR_ENOUGH * wanted, wanted > _NEAR_ENOUGH * better
        short, long = jnp.where(grows, wanted, old.short), jnp.where(shrinks, wanted, old.long)
        halfway = (jnp.sqrt(wanted) * jnp.sqrt(end) for end in (short, long))
        better = jnp.clip(jnp.clip(better, *halfway), least, most)
        again = jnp.any(
            (grows & (better > _TIGHT * wanted)) | (shrinks & (wanted > _TIGHT * better))
        )
        again &= (count < _MOST_PASSES * len(rows)) & lax.is_finite(floor)
        return _Pass(found, jnp.where(grows | shrinks, better, wanted), short, long, again)

    zeros = jnp.zeros((n, *jax.eval_shape(residuals_at, x).shape), x.dtype)
    blank = Differences(zeros[0], zeros, x, jnp.zeros(n, bool), data_size, jnp.int32(0))
    usual = eps ** (1 / 3) * jnp.where(x == 0, region.step, jnp.abs(x))
    wanted = jnp.clip(jnp.where(earlier > 0, earlier, usual), least, most)
    first = _Pass(blank, wanted, jnp.zeros_like(x), jnp.full_like(x, jnp.inf), jnp.asarray(True))
    return repeat_while(lambda last: last.again, one_pass, first, (x, most)).found


def _stretch(change: Vector, bend: Vector) -> Vector:
    """Given in roundings. Cubic terms err by about (bend / change)², and rounding by 1 / change."""
    effect, enough = jnp.maximum(change, bend), float(jnp.finfo(change.dtype).eps) ** (-2 / 3)
    best = jnp.cbrt(effect) / jnp.cbrt(jnp.maximum(bend - _IN_BEND, 0)) ** 2
    best = jnp.where(effect == 0, jnp.inf, jnp.clip(best, _CLEAR / effect, enough / effect))
    best = jnp.clip(best, 1 / _MOST_STRETCH, _MOST_STRETCH)
    return jnp.where(lax.is_finite(effect), best, _RETREAT)
