"""The constraints near a point, as planes found by differences.

Lengths are against the parameters' sizes. A constraint's value is divided by the length of its
gradient, which makes it a distance, and so free of the constraint's own unit.
"""

from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._trees import repeat_while
from ..._types import Count, Flag, Vector
from ..conjugate import orthogonalised, times
from ..precision import default_accuracy, magnitude, touching
from ..region import Region
from ..vertices import norm

Rows: TypeAlias = Float[Array, " constraints"]

MARGIN = 2  # In units of `noise_level`: how far inside an inequality a point on it is put.
ROUNDING = 4 * MARGIN  # In the same units: a point this near a constraint lies on it.
_MOST_BEND, _SHORTENING, _MOST_ROUNDS = 0.05, 20, 4


class Linear(eqx.Module):
    """A row for each inequality, and then for each equality."""

    normals: Float[Array, "constraints n"]
    """Of length 1, or zero where no slope shows."""
    norms: Rows
    size: Vector
    inequalities: int = eqx.field(static=True)

    @staticmethod
    def at(x: Vector, values: Rows, region: Region) -> "Linear":
        size = magnitude(x, region.step)
        slopes = _slopes(x, values, size, region)
        norms = norm(slopes)
        normals = slopes / jnp.where(norms > 0, norms, 1)[:, None]
        return Linear(normals, norms, size, region.counts[0])

    @property
    def is_equality(self) -> Bool[Array, " constraints"]:
        return jnp.arange(len(self.norms)) >= self.inequalities

    @property
    def independent_equalities(self) -> Count:
        normals, least = self.normals[self.inequalities :], slope_error(self.size.dtype)
        if len(normals) > 1:
            _, normals = orthogonalised(normals, len(normals), least**2)
        return jnp.sum(norm(normals) > least, dtype=jnp.int32)

    def active(self, x: Vector, values: Rows, region: Region) -> Bool[Array, " constraints"]:
        """The constraints that a solution lies on."""
        near = times(jnp.abs(self.normals), touching(x, region.step) / self.size)
        return (self.distances(values) <= near) & (self.norms > 0)

    def distances(self, values: Rows) -> Rows:
        """Positive inside an inequality. NaN is infinitely far outside."""
        distances = jnp.where(values == 0, 0, values / self.norms)
        return jnp.where(jnp.isnan(distances), -jnp.inf, distances)

    def noise_level(self, x: Vector) -> Rows:
        """The distance that rounding leaves open."""
        eps = jnp.finfo(x.dtype).eps
        return eps * (times(jnp.abs(self.normals), jnp.abs(x) / self.size) + eps)

    def tolerance(self, x: Vector, region: Region) -> Rows:
        """The distance that the parameters' own default tolerance comes to."""
        shares = jnp.maximum(jnp.abs(x), region.step) / self.size
        return default_accuracy(x.dtype) * times(jnp.abs(self.normals), shares)

    def holds(self, values: Rows, within: Rows) -> Bool[Array, " constraints"]:
        """An inequality must hold exactly."""
        return jnp.where(self.is_equality, jnp.abs(self.distances(values)) <= within, values >= 0)

    def is_near(self, values: Rows, within: Rows) -> Bool[Array, " constraints"]:
        """Like `holds`, but an inequality too may miss by so much."""
        distances = self.distances(values)
        return jnp.where(self.is_equality, jnp.abs(distances), -distances) <= within


def slope_error(dtype: Any) -> float:
    """A smaller angle between two normals may be no more than the error of the differences."""
    return 40 * float(jnp.finfo(dtype).eps) ** (2 / 3)


class _Differences(NamedTuple):
    slopes: Float[Array, "n constraints"]
    bends: Vector
    """For each parameter, how far its two differences disagree."""
    steps: Vector
    rounds: Count


def _slopes(x: Vector, values: Rows, size: Vector, region: Region) -> Float[Array, "constraints n"]:
    """A parameter may have shrunk far below its size. Then shorter differences bend less."""
    share = jnp.finfo(x.dtype).eps ** (1 / 3)

    def improve(old: _Differences) -> _Differences:
        slopes, bends = _differences(x, values, old.steps, size, region)
        takes = (old.rounds == 0) | ((old.bends > _MOST_BEND) & (bends < old.bends / 2))
        slopes = jnp.where(takes[:, None], slopes, old.slopes)
        bends = jnp.where(takes, bends, old.bends)
        steps = jnp.maximum(old.steps / _SHORTENING, jnp.minimum(old.steps, share * jnp.abs(x)))
        return _Differences(slopes, bends, steps, old.rounds + 1)

    def goes_on(old: _Differences) -> Flag:
        return jnp.any(old.bends > _MOST_BEND) & (old.rounds < _MOST_ROUNDS)

    steps, unknown = jnp.minimum(share * size, region.widths / 4), jnp.full_like(x, jnp.inf)
    first = _Differences(jnp.zeros((x.size, values.size), x.dtype), unknown, steps, jnp.int32(0))
    return repeat_while(goes_on, improve, first, (region, values)).slopes.T


def _differences(
    x: Vector, values: Rows, steps: Vector, size: Vector, region: Region
) -> tuple[Float[Array, "n constraints"], Vector]:
    """Central ones, or beside a bound two inward ones, which are as accurate."""
    one_sided, inward = region.near_bound(x, steps), region.fit_step(x, 2 * steps) / 2
    offsets = jnp.where(
        one_sided[None], jnp.stack([inward, 2 * inward]), jnp.stack([steps, -steps])
    )
    ends = region.clip(x[None] + offsets)
    points = jnp.where(jnp.eye(x.size, dtype=bool)[None], ends[:, None], x[None, None])
    changes = lax.map(region.values, points.reshape(-1, x.size)) - values[None]
    a, b = lengths = ((ends - x[None]) / size[None])[:, :, None]
    first, second = changes.reshape(2, x.size, -1) / lengths
    slopes = first + (first - second) * (a / (b - a))
    is_undefined = ~jnp.isfinite(slopes) & jnp.isfinite(values)[None] & (a != 0)
    for stand_in in (first, second, 0):  # A constraint may be undefined on one side.
        slopes = jnp.where(jnp.isfinite(slopes), slopes, stand_in)
    bends = jnp.abs(first - second) / jnp.max(jnp.abs(slopes), axis=0, keepdims=True)
    return slopes, jnp.max(jnp.where(is_undefined, jnp.inf, jnp.where(bends > 0, bends, 0)), axis=1)
