"""What the two kinds of local step have in common.

A round evaluates a trial point and, if that is lower, a difference along each of n sides from it.
The sides follow `basis`, whose rows are nearly conjugate. That keeps a narrow valley well
conditioned, in float32 too.
"""

import abc
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._codes import Step
from ..._geometry.region import Place, Region
from ..._geometry.runs import Bases, Flags, Numbers, Rows, Vectors, is_diagonal, spans


class Round(NamedTuple):
    """The trial point, and then its differences."""

    points: Float[Array, "n+1 n *runs"]
    values: Float[Array, "n+1 *runs"]
    residuals: Rows | None
    accepted: Flags
    """If not, only the first row is new. The other residuals are the last accepted round's."""
    fall: Numbers
    """From the point accepted before to the trial point."""
    is_first: Flags
    """Whether these are the first simplex, whose sides are too long for slopes."""


class Proposal(NamedTuple):
    trial: Vectors
    gain: Numbers
    """What the step promises, if no bound cuts it short."""
    remeasures: Flags
    """Whether to take differences at the accepted point again, in place of the step."""


class AbstractSteps(eqx.Module):
    basis: Bases
    unit: Numbers
    """The curvature along each row. Values are measured in it, so their scale has no effect."""

    kind: ClassVar[Step]
    finest: ClassVar[float]
    """The least gain that is worth new differences, against the noise level."""

    @abc.abstractmethod
    def told(self, told: Round, place: Place) -> tuple[Self, Proposal]: ...

    @abc.abstractmethod
    def differences(self, trial: Vectors, noise: Numbers, place: Place) -> tuple[Self, Bases]:
        """The sides to go with a trial point."""

    @abc.abstractmethod
    def restarted(self, basis: Bases, unit: Numbers) -> Self:
        """With what the check has measured."""

    @abc.abstractmethod
    def basis_slopes(self) -> Vectors:
        """Along each row."""

    def steepness(self, size: Vectors) -> tuple[Numbers, Numbers]:
        """The least and the greatest rise over a parameter's whole size."""
        span = spans(self.basis, size)
        rises = self.unit[None] / span / span
        return jnp.min(rises, axis=0), jnp.max(jnp.where(rises < jnp.inf, rises, 0), axis=0)


def parted(basis: Bases, x: Vectors, size: Vectors, region: Region) -> Bases:
    """With a row and a column to itself for each parameter on a bound."""
    if not region.is_bounded:
        return basis
    held, scaled = region.is_on_bound(x), basis / size[None]
    lengths = jnp.sqrt(jnp.sum(scaled * scaled, axis=0)) * size
    axes = jnp.where(is_diagonal(basis), lengths[None], 0)
    return jnp.where(held[None] | held[:, None], axes, basis)
