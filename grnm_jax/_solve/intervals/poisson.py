"""Poisson draws by inversion. JAX's own take as long as a fit, and lose accuracy at large means."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..._trees import repeat_while
from ..._types import Residuals, Scalar

_MANY = 30.0  # From this mean on, the expansion's distribution is close to the exact one.
_DEVIATIONS = 7.0  # Further out, a count is rarer than float32 can tell.


def poisson(key: PRNGKeyArray, means: Residuals, count: int) -> Float[Array, "count m"]:
    eps = float(jnp.finfo(means.dtype).eps)
    shares = jax.random.uniform(key, (count, len(means)), means.dtype, eps, 1 - eps)
    few = jnp.where(means < _MANY, means, 0)
    most = jnp.max(few + _DEVIATIONS * jnp.sqrt(few + 1))

    def add_term(old: tuple[Scalar, Array, Array, Array]) -> tuple[Scalar, Array, Array, Array]:
        k, term, total, counts = old
        passed = (shares > total[None]) & (term > eps * total)[None]
        term *= few / (k + 1)
        return k + 1, term, total + term, counts + passed.astype(counts.dtype)

    first = 0 * most, jnp.exp(-few), jnp.exp(-few), jnp.zeros_like(shares)
    exact = repeat_while(lambda old: old[0] < most, add_term, first, shares)[3]
    z = 2**0.5 * lax.erf_inv(2 * shares - 1)
    expanded = means[None] + jnp.sqrt(means)[None] * z + (z * z - 1) / 6  # Cornish and Fisher's.
    return jnp.where((means < _MANY)[None], exact, jnp.maximum(jnp.round(expanded), 0))
