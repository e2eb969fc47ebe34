"""A distribution of points that learns the shape of the level sets from their ranks alone.

This is the matrix adaptation evolution strategy (Beyer and Sendhoff, IEEE Transactions on
Evolutionary Computation 21, 2017), with negative weights and twice the usual population.
"""

import functools
import math
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._trees import replace
from .._types import Basis, Count, Scalar, Vector
from .conjugate import mixed
from .vertices import norm

Points: TypeAlias = Float[Array, "population n"]
Ranks: TypeAlias = Int[Array, " population"]


def population(n: int) -> int:
    return 2 * (4 + int(3 * math.log(n)))


class Gaussian(eqx.Module):
    """Its points are `centre + z @ axes`, for z standard normal."""

    centre: Vector
    axes: Basis
    """The paper's σM, transposed."""
    path: Vector
    generations: Count
    """How many generations the run has drawn. It is the only seed, so runs are repeatable."""

    @property
    def widths(self) -> Vector:
        """The standard deviation of each parameter."""
        return norm(self.axes.T)

    def restarted(self, centre: Vector, axes: Basis) -> "Gaussian":
        return Gaussian(centre, axes, jnp.zeros_like(centre), self.generations + 1)

    def points(self) -> Points:
        return self.centre[None] + mixed(self._draws(), self.axes)

    def within(self, widths: Vector) -> "Gaussian":
        """No wider than `widths` along any parameter."""
        own = self.widths
        return replace(self, axes=self.axes * jnp.where(own > widths, widths / own, 1)[None])

    def adapted(
        self, ranks: Ranks, finite: Bool[Array, " population"], least_growth: Scalar
    ) -> "Gaussian":
        """Move towards the best of `points()`, stretch along them, and shrink along the worst."""
        z, n = self._draws(), self.centre.size
        rates = _rates(n)
        middle = math.log((len(z) + 1) / 2)
        merits = middle - jnp.log((ranks + 1).astype(z.dtype))
        # A point beyond a wall never attracts, however many of them there are.
        merits = jnp.where(finite, merits, middle - math.log(len(z) * 3 // 4 + 1))
        good, bad = jnp.maximum(merits, 0), jnp.minimum(merits, 0)
        weights = good / jnp.sum(good) - rates.against * bad / jnp.sum(bad)
        shift = jnp.sum(jnp.maximum(weights, 0)[:, None] * z, axis=0)
        path = (1 - rates.path) * self.path + rates.push * shift
        # A long bad draw must not flatten the distribution.
        tamed = weights * jnp.where(weights < 0, n / jnp.maximum(jnp.sum(z**2, axis=1), 1e-6), 1)
        change = rates.rank_one * path[:, None] * path[None]
        change += rates.rank_mu * mixed(z.T * tamed[None], z)
        change = change / 2 + rates.kept * jnp.eye(n, dtype=z.dtype)
        stride = jnp.sqrt(jnp.sum(path**2)) / rates.usual_length - 1
        growth = jnp.maximum(jnp.exp(rates.path / (1 + rates.path) * stride), least_growth)
        moved = mixed(jnp.concatenate([shift[None], growth * change]), self.axes)
        return Gaussian(self.centre + moved[0], moved[1:], path, self.generations + 1)

    def _draws(self) -> Points:
        n = self.centre.size
        return normal(self.generations, (population(n), n), self.centre.dtype)


def ranks_of(values: Float[Array, " k"]) -> Int[Array, " k"]:
    """Counted, since a sort would prevent fusing. Of equal values the earlier ranks first."""
    index = jnp.arange(len(values))
    ties_first = (values[None] == values[:, None]) & (index[None] < index[:, None])
    return jnp.sum((values[None] < values[:, None]) | ties_first, axis=1, dtype=jnp.int32)


def normal(seed: Count, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Nearly normal numbers: sums of a hash's four bytes. `jax.random` compiles far slower."""
    size = math.prod(shape)
    bits = seed.astype(jnp.uint32) * np.uint32(size) + jnp.arange(1, size + 1, dtype=jnp.uint32)
    for odd in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits *= np.uint32(odd)
        bits ^= bits >> 15
    pairs = (bits & 0x00FF00FF) + ((bits >> 8) & 0x00FF00FF)
    total = ((pairs & 0xFFFF) + (pairs >> 16)).astype(dtype)
    return ((total - 510) / math.sqrt((256**2 - 1) / 3)).reshape(shape)


class _Rates(NamedTuple):
    path: float
    push: float
    rank_one: float
    rank_mu: float
    against: float
    """The sum of the negative weights, as the positive ones sum to 1."""
    kept: float
    usual_length: float


@functools.cache
def _rates(n: int) -> _Rates:
    size = population(n)
    good = np.maximum(math.log((size + 1) / 2) - np.log(np.arange(1, size + 1)), 0)
    mu = float(good.sum() ** 2 / (good**2).sum())
    path = (mu + 2) / (n + mu + 5)
    rank_one = 2 / ((n + 1.3) ** 2 + mu)
    rank_mu = min(1 - rank_one, 2 * (mu - 2 + 1 / mu) / ((n + 2) ** 2 + mu))
    against = min(1 + rank_one / rank_mu, (1 - rank_one - rank_mu) / (n * rank_mu))
    return _Rates(
        path,
        push=math.sqrt(mu * path * (2 - path)),
        rank_one=rank_one,
        rank_mu=rank_mu,
        against=against,
        kept=1 - (rank_one + rank_mu * (1 - against)) / 2,
        usual_length=math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2)),
    )
