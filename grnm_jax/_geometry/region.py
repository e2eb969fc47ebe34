"""Where a run may look, and the natural size of each parameter."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._traced import Traced
from .._types import Basis, Flag, Scalar, Vector
from .precision import COARSE, negligible
from .runs import Numbers, Vectors


class Region(eqx.Module):
    """The feasible set. An absent bound is None, and costs nothing."""

    lower: Vector | None
    upper: Vector | None
    constraints: Traced | None
    step: Vector
    """The size of the first step in each parameter; positive."""
    equalities: Traced | None = None
    noise: Scalar | None = None
    """Only for a costly simulator: how far its imprecision moves the value, as far as is known."""

    def at_least_noise(self, level: Numbers) -> Numbers:
        return level if self.noise is None else jnp.maximum(level, self.noise)

    def by_precision(self, rule: Callable[[Any], float]) -> Scalar | float:
        """What a rule gives for the dtype. An imprecise simulator is treated as float32 is."""
        own = rule(self.step.dtype)
        if self.noise is None:
            return own
        return jnp.where(self.noise > 0, rule(jnp.float32), own).astype(self.step.dtype)

    @property
    def coarse(self) -> Scalar | float | None:
        """The noise level, against the value, that shows vast terms cancelling. None in float32.

        An imprecise simulator's noise is no such sign.
        """
        level = COARSE * float(jnp.finfo(self.step.dtype).eps)
        if level >= 1:
            return None
        return level if self.noise is None else jnp.where(self.noise > 0, jnp.inf, level)

    @property
    def is_constrained(self) -> bool:
        return self.constraints is not None or self.equalities is not None

    @property
    def counts(self) -> tuple[int, int]:
        """Of the inequalities and the equalities."""
        first, second = (0 if f is None else f.size for f in (self.constraints, self.equalities))
        return first, second

    def values(self, x: Vector) -> Float[Array, " constraints"]:
        """Those of the inequalities, and then of the equalities."""
        given = [f for f in (self.constraints, self.equalities) if f is not None]
        return jnp.concatenate([f.one_at_a_time(x) for f in given])

    def excess(self, values: Float[Array, " constraints"]) -> Scalar:
        """The largest violation among these `values`, in its own unit. NaN counts as inf."""
        outside = jnp.where(jnp.arange(len(values)) < self.counts[0], -values, jnp.abs(values))
        return jnp.max(jnp.where(outside <= 0, 0, jnp.where(jnp.isnan(values), jnp.inf, outside)))

    @property
    def is_bounded(self) -> bool:
        return self.lower is not None or self.upper is not None

    def clip(self, x: Float[Array, "... n"]) -> Float[Array, "... n"]:
        # Selects are shorter than XLA's NaN-propagating minimum and maximum.
        if self.lower is not None:
            lower = jnp.broadcast_to(self.lower, x.shape)
            x = jnp.where(x < lower, lower, x)
        if self.upper is not None:
            upper = jnp.broadcast_to(self.upper, x.shape)
            x = jnp.where(x > upper, upper, x)
        return x

    @property
    def corners(self) -> tuple[Vector, Vector]:
        """The bounds, infinite where there are none."""
        far = jnp.full_like(self.step, jnp.inf)
        return self.clip(-far), self.clip(far)

    @property
    def widths(self) -> Vector:
        lower, upper = self.corners
        return upper - lower

    def mirror(self, x: Float[Array, "... n"]) -> Float[Array, "... n"]:
        """Reflect in the bounds. Unlike clipping, that leaves no flat ground outside them."""
        inside = self.clip(x)
        return self.clip(inside + (inside - x)) if self.is_bounded else x

    def is_feasible(self, x: Vector) -> Flag:
        """Whether the inequalities hold."""
        return jnp.asarray(True) if self.constraints is None else jnp.all(self.constraints(x) >= 0)

    def near_bound(self, x: Vector, distance: Vector) -> Bool[Array, " n"]:
        return (self.clip(x - distance) > x - distance) | (self.clip(x + distance) < x + distance)

    def is_on_bound(self, x: Vector) -> Bool[Array, " n"]:
        if not self.is_bounded:
            return jnp.zeros_like(x, bool)
        return self.near_bound(x, negligible(x, self.step))

    def is_blocked(self, x: Vector, direction: Vector) -> Bool[Array, " n"]:
        """For each parameter, whether `direction` leads it through a bound that it lies on."""
        beyond = x + jnp.sign(direction) * negligible(x, self.step)
        return self.clip(beyond) != beyond

    def fit_step(self, x: Vector, step: Vector) -> Vector:
        """Turn round a step that would leave the box, and shorten it if neither way has room."""
        if not self.is_bounded:
            return step
        ahead, behind = self.clip(x + step) - x, self.clip(x - step) - x
        fitted = jnp.where(jnp.abs(ahead) >= jnp.abs(behind), ahead, behind)
        return jnp.where((self.clip(x + step) == x + step) | (fitted == 0), step, fitted)

    def room(self, x: Vector, direction: Vector) -> Scalar:
        """The multiple of `direction` that goes just beyond the nearest bound."""
        bounds = self.clip(jnp.where(direction > 0, jnp.inf, -jnp.inf).astype(x.dtype))
        multiples = jnp.where(direction == 0, jnp.inf, (bounds - x) / direction)
        return 1.001 * jnp.min(multiples, axis=0)

    def point_inward(self, x: Vector, sides: Basis) -> Basis:
        if not self.is_bounded:
            return sides
        return jnp.where(self.is_outward(x, sides)[:, None], -sides, sides)

    def is_outward(self, x: Vector, sides: Basis) -> Bool[Array, " n"]:
        """The sides that the bounds would cut more than they cut their opposites."""

        def cut(points: Basis) -> Vector:
            return jnp.sum(jnp.abs(self.clip(points) - points) / self.step[None], axis=1)

        return cut(x[None] + sides) > cut(x[None] - sides)


class Place(NamedTuple):
    """A point with its value, in a region."""

    x: Vectors
    value: Numbers
    size: Vectors
    """Each parameter's."""
    region: Region
