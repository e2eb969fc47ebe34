"""The orthogonal basis D that a method reshapes to and polls along."""

import equinox as eqx
import jax.numpy as jnp

from .._types import Basis, Vector
from .vertices import row


class Frame(eqx.Module):
    """Vectors that are orthogonal when each parameter is measured in its own unit."""

    directions: Basis
    lengths: Vector
    units: Vector

    @staticmethod
    def along_axes(units: Vector) -> "Frame":
        return Frame(jnp.eye(units.size, dtype=units.dtype), jnp.ones_like(units), units)

    def vectors(self) -> Basis:
        return self.directions * self.lengths[:, None] * self.units[None]

    def shortest(self) -> Vector:
        """The paper's d_min, in `units`."""
        return row(self.directions, jnp.argmin(self.lengths)) * jnp.min(self.lengths)

    def reversed(self) -> "Frame":
        return Frame(-self.directions, self.lengths, self.units)
