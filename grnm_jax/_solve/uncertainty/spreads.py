"""From a Hessian along some sides to a factor of the covariance."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._codes import Doubt
from ..._geometry.conjugate import eliminate, products
from ..._geometry.loss import Loss
from ..._geometry.precision import touching
from ..._geometry.region import Region
from ..._geometry.runs import diagonal, is_diagonal
from ..._geometry.vertices import norm
from ..._methods.check.reading import slopes_along
from ..._trees import first_match
from ..._types import Basis, Count, Residuals, Scalar, Vector
from .measure import Curvature


def is_free(x: Vector, region: Region) -> Bool[Array, " n"]:
    return ~region.near_bound(x, touching(x, region.step))


def spreads_of(
    found: Curvature,
    x: Vector,
    region: Region,
    loss: Loss | None,
    residuals: Residuals,
    is_absolute: bool,
) -> tuple[Float[Array, "n k"], Count]:
    """A factor of the covariance, with a row for each parameter, and any reason to doubt it."""
    free = is_free(x, region)
    factor = root = _inverse_factor(found.hessian, free)
    if loss is not None:
        points = loss.count(residuals).astype(x.dtype)
        spare = points - jnp.sum(region.widths > 0, dtype=x.dtype)
        per_spare, flat = jnp.where(spare > 0, lax.rsqrt(spare), jnp.nan), loss.flat(residuals)
        if loss.is_robust:
            factor = _sandwich(found, free, loss, flat) * (jnp.sqrt(points) * per_spare)
        else:
            deviation: Scalar | int = 1 if is_absolute else norm(flat) * per_spare
            factor = 2**0.5 * deviation * root
    spreads = products(found.stencil.sides.T, factor.T)
    unknown = free & jnp.isnan(diagonal(found.hessian))
    doubt = first_match(
        (found.is_rough, Doubt.KINK),
        (jnp.any(unknown & found.stencil.held), Doubt.NEAR_BOUND),
        (~jnp.all(lax.is_finite(root)), Doubt.UNRESOLVED),
        (~jnp.all(lax.is_finite(spreads)), Doubt.FEW_POINTS),
        default=Doubt.NONE,
    )
    return spreads, doubt


def _sandwich(found: Curvature, free: Array, loss: Loss, flat: Residuals) -> Float[Array, "n m"]:
    assert found.residuals is not None
    n, rises = len(free), found.residuals[1:] - found.residuals[:1]
    changes = slopes_along(rises[:n], rises[n : 2 * n], found.stencil.held[:, None])
    changes = jnp.where(free[:, None], changes, 0)
    slope = jax.grad(lambda r: jnp.sum(loss.terms(r)))
    pulls, weights = jax.jvp(slope, (flat,), (jnp.ones_like(flat),))
    root = _inverse_factor(products(changes * weights[None], changes), free)
    return products(products(root, root), changes.T) * pulls[None]


def _inverse_factor(matrix: Basis, free: Array) -> Basis:
    """F, where F Fᵀ inverts the free rows and columns. Not finite unless those are definite."""
    scale = jnp.where(free, lax.rsqrt(diagonal(matrix)), 0)
    scaled = jnp.where(free[:, None] & free[None], matrix * scale[:, None] * scale[None], 0)
    mix, pivots = eliminate(jnp.where(is_diagonal(matrix), 1, scaled), free, 0.0)
    return (mix * scale[None] * lax.rsqrt(pivots)[:, None]).T
