"""From residuals to a value: their squares, or a robust function ρ of those, as in SciPy."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._types import Count, Flag, Residuals, Scalar, Setting

_RHO: dict[str, Callable[[Array], Array]] = {
    "linear": lambda z: z,
    "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),  # 2 (√(1 + z) − 1), without cancellation.
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.maximum(z, 1)) - 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}
LOSSES = tuple(_RHO)


class Loss(eqx.Module):
    scale: Setting
    name: str = eqx.field(static=True)
    has_gaps: bool = eqx.field(static=True, default=False)
    """Whether a residual of NaN is a point left out. Otherwise its evaluation has failed."""

    @property
    def is_valid(self) -> Flag:
        return (self.scale > 0) & (self.scale < jnp.inf)

    @property
    def is_robust(self) -> bool:
        return self.name != "linear"

    def flat(self, residuals: PyTree) -> Residuals:
        """As one vector, with zeros in the gaps."""
        flat = joined(residuals)
        return jnp.where(jnp.isnan(flat), 0, flat) if self.has_gaps else flat

    def shown(self, residuals: PyTree) -> PyTree:
        """Only curves have gaps, and only a complex one has a pair of arrays."""
        is_complex = self.has_gaps and isinstance(residuals, tuple)
        return jax.lax.complex(*residuals) if is_complex else residuals

    def count(self, residuals: PyTree) -> Count:
        flat = joined(residuals)
        return jnp.sum(~jnp.isnan(flat), dtype=jnp.int32) if self.has_gaps else jnp.int32(flat.size)

    def terms(self, flat: Residuals) -> Residuals:
        if not self.is_robust:
            return flat**2
        scale = jnp.asarray(self.scale, flat.dtype)
        terms = scale**2 * _RHO[self.name]((flat / scale) ** 2)
        return jnp.where(jnp.isinf(flat), jnp.inf, terms)  # A bounded ρ would hide a failure.

    def pulls_and_weights(self, flat: Residuals) -> tuple[Residuals, Residuals]:
        """The first and second derivatives of the terms."""
        slope = jax.grad(lambda r: jnp.sum(self.terms(r)))
        return jax.jvp(slope, (flat,), (jnp.ones_like(flat),))

    def value(self, residuals: PyTree) -> Scalar:
        return jnp.sum(self.terms(self.flat(residuals)))

    def roots(self, residuals: PyTree) -> Residuals:
        """Smooth residuals whose squares add up to the value, so a method need know no loss."""
        flat = self.flat(residuals)
        return jnp.sign(flat) * jnp.sqrt(self.terms(flat)) if self.is_robust else flat


def joined(residuals: PyTree) -> Residuals:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(residuals)])
