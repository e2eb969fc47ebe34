"""Choosing the differences: conjugate, well above the rounding, and otherwise short.

Along the axes, a narrow valley's curvature would be what is left when large numbers cancel.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..._geometry.conjugate import combined, conjugate
from ..._geometry.precision import default_accuracy, touching
from ..._geometry.region import Region
from ..._geometry.vertices import norm
from ..._trees import repeat_while
from ..._types import Basis, Count, Flag, Scalar, Vector
from .kinds import Kind, Reading

_MOST_ROUNDS = 12
_CLOSE = 2.0  # Sides within this factor of their wanted lengths will do.
_RETREAT = 1 / 16  # From a value that is not finite.


class Place(NamedTuple):
    x: Vector
    region: Region

    @property
    def size(self) -> Vector:
        return jnp.maximum(jnp.abs(self.x), self.region.step)

    @property
    def free(self) -> Bool[Array, " n"]:
        return ~self.region.near_bound(self.x, touching(self.x, self.region.step))

    @property
    def room(self) -> Vector:
        """The distance to the nearer bound."""
        lower, upper = self.region.corners
        return jnp.minimum(upper - self.x, self.x - lower)

    def exact(self, steps: Array) -> Array:
        x = jnp.broadcast_to(self.x, steps.shape)
        return jnp.where(jnp.broadcast_to(self.free, steps.shape), (x + steps) - x, 0)


class Choice(NamedTuple):
    sides: Basis
    reading: Reading
    is_cramped: Flag
    """Whether a bound nearby has kept a side short."""


def measure_blur(kind: Kind, place: Place) -> Scalar:
    """The rounding of what is differenced, from fourth differences along very short lines."""
    x, eps = place.x, float(jnp.finfo(place.x.dtype).eps)
    uneven = 0.75 + 0.25 * jnp.sin(jnp.arange(x.size, dtype=x.dtype))

    def along(length: Scalar) -> Scalar:
        step = place.exact(length * place.size * uneven)
        line = lax.map(lambda k: kind.at(k * step), jnp.arange(1, 10, dtype=x.dtype))
        differences = jnp.diff(line, 4, axis=0)
        return norm(differences.ravel()) / math.sqrt(math.comb(8, 4) * len(differences))

    # The longer line bends at a narrow peak far from zero. The shorter may change nothing.
    longer, shorter = lax.map(
        along, default_accuracy(x.dtype) / (1 + 7 * jnp.arange(2, dtype=x.dtype))
    )
    blur = jnp.where((shorter > 0) & (longer > 10 * shorter), shorter, longer)
    return jnp.maximum(blur, jnp.maximum(eps / 2 * norm(kind.centre), jnp.finfo(x.dtype).tiny))


def choose(kind: Kind, place: Place, blur: Scalar) -> Choice:
    x, free, size = place.x, place.free, place.size
    eps, accuracy = float(jnp.finfo(x.dtype).eps), default_accuracy(x.dtype)
    own, usual = jnp.eye(x.size, dtype=bool), eps**0.25 / 2
    shortest, longest = (kind.length(k * blur) for k in (eps ** (-1 / 3), 12 * accuracy / eps))

    def span(sides: Basis, units: Vector) -> Vector:
        return jnp.max(jnp.where(sides == 0, 0, jnp.abs(sides) / units[None]), axis=1)

    def factors(sides: Basis, lengths: Vector) -> tuple[Vector, Flag]:
        """By how much to stretch sides that have these lengths in the matrix."""
        wanted = jnp.clip(usual / span(sides, size), shortest / lengths, longest / lengths)
        wanted = jnp.where(jnp.isfinite(lengths), wanted, _RETREAT)
        # A start such as 1e-10 says nothing about a parameter's size, so reach at least 1.
        most = 0.25 / span(sides, jnp.maximum(size, 1))
        wanted = jnp.minimum(jnp.maximum(wanted, accuracy / 8 / span(sides, jnp.abs(x))), most)
        room = 0.5 / kind.sides_per_point / span(sides, place.room)
        return jnp.where(free, jnp.minimum(wanted, room), 1), jnp.any(free & (room < wanted))

    def improve(search: _Search) -> _Search:
        sides, reading = search.sides, kind.read(search.sides)
        lengths = jnp.maximum(reading.lengths, kind.length(blur))
        stretch, is_cramped = factors(sides, lengths)
        is_off = jnp.abs(jnp.log(stretch)) > math.log(_CLOSE)
        matrix = reading.matrix / lengths[:, None] / lengths[None]
        matrix = jnp.where(free[:, None] & free[None] & ~own, matrix, 0)
        is_skew = jnp.any(combined(jnp.ones_like(x), jnp.abs(matrix)) > 0.5)

        # Sides far from their lengths give a matrix that is mostly rounding, or not yet linear.
        turns = is_skew & jnp.all(jnp.abs(jnp.log(stretch)) < math.log(10))
        (turned,) = conjugate(
            jnp.where(own, 1, matrix), (sides / lengths[:, None],), least=eps**0.5
        )
        turned *= factors(turned, jnp.ones_like(x))[0][:, None]
        turns &= jnp.all(jnp.isfinite(turned))
        following = place.exact(jnp.where(turns, turned, stretch[:, None] * sides))
        again = (is_skew | jnp.any(is_off)) & (search.rounds + 1 < _MOST_ROUNDS)
        chosen = Choice(sides, reading, is_cramped)
        return _Search(following, chosen, search.rounds + 1, again)

    room = place.room * (0.5 / kind.sides_per_point)
    sides = place.exact(jnp.diag(jnp.minimum(usual * size, room)))
    blank = Choice(sides, kind.blank(sides), jnp.asarray(False))
    first = _Search(sides, blank, jnp.int32(0), jnp.asarray(True))
    return repeat_while(lambda search: search.again, improve, first, blur).chosen


class _Search(NamedTuple):
    sides: Basis
    chosen: Choice
    rounds: Count
    again: Flag
