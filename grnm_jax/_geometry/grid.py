"""The grid and the basis D of Bűrmen, Puhan and Tuma (2006), sections 2 and 4."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._types import Basis, Scalar, Vector
from .vertices import norm, row


class Grid(eqx.Module):
    origin: Vector
    spacing: Vector

    def restrain(self, x: Float[Array, "... n"]) -> Float[Array, "... n"]:
        """The nearest grid point: R(G, x) of Definition 2.6."""
        origin, spacing = (jnp.broadcast_to(part, x.shape) for part in (self.origin, self.spacing))
        cells = jnp.round((x - origin) * (1 / spacing))  # The division need not wait for `x`.
        # So far from the origin, floating point is coarser than the grid, and may overflow.
        return jnp.where(jnp.abs(cells) < 4 / jnp.finfo(x.dtype).eps, origin + cells * spacing, x)

    def refine(self, origin: Vector, side: Vector, units: Vector, lam: Scalar) -> "Grid":
        """The finer grid of section 4 for the shortest `side`, which is measured in `units`."""
        n = side.size
        spacing = jnp.maximum(jnp.abs(side), norm(side) / math.sqrt(n)) / (250 * lam * n)
        return Grid(origin, jnp.minimum(spacing * units, self.spacing))

    def limited(self, tau_r: Scalar, tau_a: Scalar) -> "Grid":
        """The same grid, but no finer than floating point allows."""
        floor = jnp.maximum(tau_r * jnp.abs(self.origin), tau_a)
        return Grid(self.origin, jnp.maximum(self.spacing, floor))


def cell_length(spacing: Vector) -> Scalar:
    """√n ‖Δ‖ / 2: the length that the paper multiplies by λ, Λ and ψ."""
    return math.sqrt(spacing.size) * norm(spacing) / 2


class Frame(eqx.Module):
    """D, to reshape to and poll along. It is orthogonal with each parameter in its own unit."""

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
