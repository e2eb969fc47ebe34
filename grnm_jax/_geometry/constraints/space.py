"""A reduced space: local coordinates in which the constraints near a point are bounds.

Each such constraint takes the place of one parameter, which then follows from the others. The
coordinate in that place is the distance from the constraint: at least zero for an inequality, and
fixed at zero for an equality. Every other coordinate is its parameter.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._trees import repeat_while, replace, select
from ..._types import Count, Flag, Vector
from ..conjugate import combined, products, times
from ..precision import STEPS_PER_SIZE
from ..region import Region
from ..vertices import rows_at
from .linear import MARGIN, ROUNDING, Linear, Rows
from .selection import select_basis

_MOST_ROUNDS = 20


class Restored(NamedTuple):
    x: Vector
    is_exact: Flag
    """Whether `x` has the coordinates asked for."""
    is_feasible: Flag
    is_near: Flag
    """Whether every constraint holds, and whether each does to within its tolerance."""
    is_strained: Flag
    """Whether it took so many rounds that the space may soon fail."""


class ReducedSpace(eqx.Module):
    """Its basis has k pairs, each of a constraint and the parameter that it replaces."""

    linear: Linear
    origin: Vector
    start: Vector
    """Where it was made, as parameters and as coordinates."""
    lower: Vector
    upper: Vector
    rows: Int[Array, " k"]
    places: Bool[Array, "k n"]
    """Each pair's constraint and parameter. An empty pair has no parameter."""
    slopes: Float[Array, "k n"]
    """Of each pair's parameter against the coordinates, both in their units."""

    @staticmethod
    def at(x: Vector, region: Region) -> "ReducedSpace":
        values = region.values(x)
        linear = Linear.at(x, values, region)
        z, gaps, rows, places, slopes, is_fixed = select_basis(
            x, linear.distances(values), linear, region
        )
        space = ReducedSpace(
            linear, x, x, x, x, rows, places, products(places.astype(x.dtype), slopes.T)
        )
        distances = space._spread(rows_at(gaps, rows)) * space.units(region)
        start = jnp.where(space.replaced, distances, z)
        lower, upper = (jnp.where(is_fixed, start, bound) for bound in space.bounds(region))
        return replace(space, start=start, lower=lower, upper=upper)

    @staticmethod
    def plain(x: Vector, region: Region) -> "ReducedSpace":
        """The parameters themselves."""
        rows = jnp.zeros((sum(region.counts), x.size), x.dtype)
        linear, pairs = Linear(rows, rows[:, 0] + 1, region.step, region.counts[0]), rows[: x.size]
        return ReducedSpace(
            linear, x, x, *region.corners, pairs[:, 0].astype(jnp.int32), pairs > 0, pairs
        )

    @property
    def replaced(self) -> Bool[Array, " n"]:
        return jnp.any(self.places, axis=0)

    def bounds(self, region: Region) -> tuple[Vector, Vector]:
        """Those of the coordinates, before any is fixed."""
        lower, upper = region.corners
        return jnp.where(self.replaced, 0, lower), jnp.where(self.replaced, jnp.inf, upper)

    def box(self, region: Region) -> Region:
        return Region(self.lower, self.upper, None, region.step)

    def units(self, region: Region) -> Vector:
        """A distance is scaled to suit the first step of the parameter that it replaces."""
        return jnp.where(self.replaced, STEPS_PER_SIZE * region.step, self.linear.size)

    def along(self, change: Vector, region: Region) -> Vector:
        """How the parameters move with a small change of the coordinates."""
        moves = self._spread(times(self.slopes, change / self.units(region))) * self.linear.size
        return jnp.where(self.replaced, moves, change)

    def restore(self, z: Vector, region: Region) -> Restored:
        """The point with these coordinates, by Broyden's method. It depends on nothing else."""
        linear, guess = self.linear, self._guess(z, region)
        noise_level, eps = linear.noise_level(region.clip(guess)), jnp.finfo(z.dtype).eps
        margins = self._margins(noise_level)
        goals, noise = self._own(z / self.units(region)) + margins, rows_at(noise_level, self.rows)

        def excess(misses: Array) -> Array:
            return jnp.max(jnp.maximum(jnp.abs(misses) - margins / 2 - eps**2, 0))

        def improve(old: _Restoration) -> _Restoration:
            x = region.clip(old.target)
            misses = self._misses(values := region.values(x), goals)
            step, change = self._own((x - old.x) / linear.size), misses - old.misses
            pull, expected = combined(step, old.inverse), times(old.inverse, change)
            update = (step - expected)[:, None] * (pull / jnp.sum(pull * change))[None]
            learns = jnp.any(jnp.abs(change) > 100 * noise) & jnp.all(jnp.isfinite(update))
            inverse = old.inverse + jnp.where(learns, update, 0)
            target = x - self._spread(times(inverse, misses)) * linear.size
            # Far from rounding, a step that fails has taught the next one something.
            falls = (excess(misses) < excess(old.misses)) | learns | (old.rounds == 0)
            goes_on = (excess(misses) > 0) & jnp.all(jnp.isfinite(target)) & jnp.any(target != x)
            new = _Restoration(x, values, misses, inverse, target, old.rounds + 1, goes_on)
            return select(falls, new, old._replace(goes_on=jnp.asarray(False)))

        first = _Restoration(
            guess, noise_level, goals + jnp.inf, self._inverse, guess, jnp.int32(0), jnp.bool(1)
        )
        last = repeat_while(
            lambda restore: restore.goes_on & (restore.rounds < _MOST_ROUNDS),
            improve,
            first,
            region,
        )
        # Only rounding may excuse a larger miss, and not a bound or a lack of rounds.
        is_stalled = ~last.goes_on & jnp.all(region.clip(last.target) == last.target)
        tolerance = linear.tolerance(last.x, region)
        within = jnp.where(is_stalled, tolerance, 0) + ROUNDING * noise_level
        is_exact = jnp.all(jnp.abs(last.misses) <= rows_at(within, self.rows))
        within = jnp.where(self.is_selected, within, ROUNDING * noise_level)
        is_feasible = jnp.all(linear.holds(last.values, within))
        x = jnp.where(is_exact, last.x, region.clip(guess))
        is_near = jnp.all(linear.is_near(last.values, tolerance))
        return Restored(x, is_exact, is_feasible, is_near, last.rounds > _MOST_ROUNDS // 2)

    def smooth_restore(self, z: Vector, region: Region) -> Vector:
        """Like `restore` near `start`, but with derivatives, which are right to the third order."""
        x, margins = self._guess(z, region), self._margins(self.linear.noise_level(self.origin))
        for _ in range(4):
            misses = self._misses(region.values(x), self._own(z / self.units(region)) + margins)
            x -= self._spread(times(self._inverse, misses)) * self.linear.size
        return x

    def active(self, x: Vector, region: Region) -> Bool[Array, " constraints"]:
        return self.linear.active(x, region.values(x), region)

    @property
    def is_selected(self) -> Bool[Array, " constraints"]:
        rows = jnp.arange(len(self.linear.norms), dtype=jnp.int32)
        return jnp.any((rows[:, None] == self.rows[None]) & self._is_taken[None], axis=1)

    @property
    def _is_taken(self) -> Bool[Array, " k"]:
        return jnp.any(self.places, axis=1)

    @property
    def _inverse(self) -> Float[Array, "k k"]:
        return products(self.slopes, self.places.astype(self.slopes.dtype))

    def _guess(self, z: Vector, region: Region) -> Vector:
        guess = self.origin + self.along(z - self.start, region)
        return jnp.where(self.replaced, jnp.where(jnp.isfinite(guess), guess, self.origin), z)

    def _margins(self, noise_level: Rows) -> Float[Array, " k"]:
        has_room = jnp.any(self.places & (self.upper > self.lower)[None], axis=1)
        return jnp.where(has_room, MARGIN * rows_at(noise_level, self.rows), 0)

    def _misses(self, values: Rows, goals: Float[Array, " k"]) -> Float[Array, " k"]:
        norms = jnp.where(self._is_taken, rows_at(self.linear.norms, self.rows), 1)
        return jnp.where(self._is_taken, rows_at(values, self.rows) / norms - goals, 0)

    def _own(self, vector: Vector) -> Float[Array, " k"]:
        return jnp.sum(jnp.where(self.places, vector[None], 0), axis=1)

    def _spread(self, pairs: Float[Array, " k"]) -> Vector:
        return jnp.sum(jnp.where(self.places, pairs[:, None], 0), axis=0)


class _Restoration(NamedTuple):
    x: Vector
    values: Rows
    misses: Float[Array, " k"]
    inverse: Float[Array, "k k"]
    target: Vector
    rounds: Count
    goes_on: Flag
