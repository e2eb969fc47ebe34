"""The residuals as a linear function of the step, and its Levenberg-Marquardt minimiser.

A step is a vector of multiples of `sides`, the differences that gave the model. Those are nearly
conjugate, so the normal equations stay well conditioned in a narrow valley, in float32 too.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ....._geometry.conjugate import combined, conjugate, products, times
from ....._geometry.precision import default_accuracy, magnitude
from ....._geometry.region import Region
from ....._geometry.vertices import diagonal, norm
from ....._trees import repeat_while
from ....._types import Basis, Count, Flag, Residuals, Scalar, Vector
from ..leader import is_blocked

_SLACK = 1.3  # A step may be this much longer than the radius.
_MOST_ROUNDS = 8
_REACH = 1.0  # Where the Jacobian is singular, a minimum too has longer steps that promise a gain.


class Aim(NamedTuple):
    step: Vector
    mix: Basis
    """Its rows combine the sides into a factor of the damped inverse."""
    pinned: Bool[Array, " n"]
    """The parameters that stay on their bounds."""
    is_whole: Flag
    """Whether neither the radius nor a bound has shortened the step."""
    promise: Scalar
    """The gain of the undamped step, if that is clearly beyond the tolerance but within reach."""

    def solve(self, slopes: Vector) -> Vector:
        return -combined(times(self.mix, jnp.where(self.pinned, 0, slopes)), self.mix)


class Linear(eqx.Module):
    """Residuals are measured in `unit`, so that their own scale has no effect."""

    sides: Basis
    gram: Basis
    slopes: Vector
    """Half the value's slope along each side."""
    unit: Scalar

    @staticmethod
    def of(
        sides: Basis, changes: Float[Array, "n m"], residuals: Residuals, unit: Scalar
    ) -> "Linear":
        changes = changes * (1 / unit)
        return Linear(sides, products(changes, changes), times(changes, residuals) / unit, unit)

    def gain(self, step: Vector, slopes: Vector) -> Scalar:
        """How far the value falls, from a point with these slopes."""
        return -jnp.sum(step * (2 * slopes + times(self.gram, step))) * self.unit * self.unit

    def aim(self, x: Vector, radius: Scalar, region: Region) -> Aim:
        """The best step that is no longer than `radius`, against the parameters' sizes."""
        scaled = self.sides / magnitude(x, region.step)[None]
        metric, eps = products(scaled, scaled), float(jnp.finfo(x.dtype).eps)
        axes = diagonal(self.sides)
        pinned = (axes == 0) | is_blocked(x, -self.slopes * jnp.sign(axes), region)
        steepest = jnp.max(jnp.where(axes == 0, 0, diagonal(self.gram) / diagonal(metric)))
        least = eps * jnp.minimum(eps * steepest, 1)  # One steep parameter must not stop the rest.

        def improve(search: _Search) -> _Search:
            aim = self._damped(search.damping * metric, search.aim.pinned)
            way = combined(aim.step, scaled)
            length, blocked = norm(way), is_blocked(x, way, region)
            # Newton's method on 1/length, which is nearly linear in the damping (Moré, 1978).
            bend = times(aim.mix, jnp.where(aim.pinned, 0, times(scaled, way / length)))
            is_long, pins = length > _SLACK * radius, jnp.any(blocked)
            more = jnp.where(is_long & ~pins, (length / radius - 1) / jnp.sum(bend**2), 0)
            counts = (length > default_accuracy(x.dtype) ** 0.5) & (length < _REACH)
            promise = jnp.where(counts, self.gain(aim.step, self.slopes), 0)
            aim = aim._replace(
                promise=jnp.where(search.rounds == 0, promise, search.aim.promise),
                step=aim.step * jnp.where(is_long, radius / length, 1),
                pinned=aim.pinned | blocked,
                is_whole=search.aim.is_whole & (more == 0),
            )
            rounds = search.rounds + (~pins).astype(jnp.int32)
            again = (is_long | pins) & (rounds < _MOST_ROUNDS)
            return _Search(aim, search.damping + more, rounds, again)

        yes = jnp.asarray(True)
        first = _Search(Aim(x, metric, pinned, yes, radius), least, jnp.int32(0), yes)
        aim = repeat_while(lambda search: search.again, improve, first, self).aim
        if not region.is_bounded:
            return aim
        room = region.room(x, combined(aim.step, self.sides))
        return aim._replace(
            step=aim.step * jnp.clip(room, 0, 1), is_whole=aim.is_whole & (room >= 1)
        )

    def _damped(self, damping: Basis, pinned: Bool[Array, " n"]) -> Aim:
        matrix, free = self.gram + damping, ~pinned
        scale = jnp.where(diagonal(matrix) > 0, lax.rsqrt(diagonal(matrix)), 0)
        matrix = jnp.where(free[:, None] & free[None], matrix * scale[:, None] * scale[None], 0)
        least = 4 * float(jnp.finfo(matrix.dtype).eps)
        matrix = jnp.where(jnp.eye(len(matrix), dtype=bool), 1 + least, matrix)
        (mix,) = conjugate(matrix, (jnp.diag(scale),), least)
        aim = Aim(scale, mix, pinned, jnp.asarray(True), self.unit)
        return aim._replace(step=aim.solve(self.slopes))


class _Search(NamedTuple):
    aim: Aim
    damping: Scalar
    rounds: Count
    again: Flag
