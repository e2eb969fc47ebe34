"""What a search is. `docs/architecture.md` shows how to add one."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...._codes import Step
from ...._geometry.precision import rounding
from ...._geometry.quadratic import Archive
from ...._geometry.ranking import Ranking
from ...._geometry.region import Region
from ...._types import Basis, Count, Flag, Scalar, Vector
from ...base import Estimate, Findings
from ...walk import FOREVER, Placer

# What a search can do with a turn. Files hold these numbers.
REST, PROPOSE, HAND_BACK, GIVE_UP = range(4)


class View(NamedTuple):
    """What a search may know of the run."""

    x: Vector
    value: Scalar
    size: Vector
    """The best point so far, its value, and each parameter's size there."""
    ranking: Ranking
    """The simplex."""
    region: Region
    place: Placer
    """Where the core would put a point."""
    archive: Archive | None
    """The latest `archive_size` evaluations."""
    previous: Count
    """The search's latest action if it still has the turn, and otherwise REST."""
    points: Float[Array, "block n"]
    values: Float[Array, " block"]
    """After PROPOSE: where its points were put, and their values: inf for NaN or unused rows."""
    evaluations: Count
    """How many this stage has made."""
    due: Flag
    """Whether its `patience` has run out."""
    small: Flag
    """Whether the simplex is within tolerance, so that the core would begin its last polls."""
    ending: Flag
    """Whether those are over, so that the run ends unless a search takes a turn."""
    findings: Findings
    """What the check saw before the fallback took over."""

    @property
    def tolerated(self) -> Scalar:
        """A difference in value that the simplex, and so the stopping rule, does not resolve."""
        spread = self.ranking.values[-1] - self.value
        return jnp.maximum(jnp.where(spread < jnp.inf, spread, 0), 2 * rounding(self.value))


class Move(NamedTuple):
    """A turn's outcome. The action may be traced; an array that it does not use is ignored."""

    action: Count | int
    """PROPOSE and HAND_BACK keep the turn. REST lets the core go on, or end the run if it
    was `ending` and nothing better has been found. GIVE_UP has it fail."""
    step: Count | Step
    """How a proposal appears in the history and the counts."""
    points: Float[Array, "k n"]
    """To PROPOSE: at most `block_size` points, which must not depend on each other's values.
    One that beats the best vertex takes its place."""
    sides: Basis
    """To HAND_BACK: the sides of a fresh simplex at the best point."""
    size: Count | int = FOREVER
    """How many of `points` to evaluate, from the first and at least one. Default: all."""
    estimate: Estimate | None = None
    """If the block just evaluated was one noisy point many times over, to make that the result."""
    noisy: Flag | bool = False
    """To GIVE_UP: whether noise is the reason."""


class AbstractSearch(eqx.Module):
    """A search's fields are its memory. It proposes points, and can never claim success.

    The proof allows it finitely many turns for each fall of the best value. So it must REST when
    it does not pay, and take a turn that is not `due` only a bounded number of times in a row.
    """

    name: ClassVar[str]
    """What files call it."""

    @classmethod
    @abc.abstractmethod
    def is_on(cls, settings: Any, n: int) -> bool: ...

    @classmethod
    @abc.abstractmethod
    def fresh(cls, x: Vector, region: Region) -> Self:
        """Its memory at the start."""

    @abc.abstractmethod
    def patience(self, n: int) -> Count | int:
        """How many classic iterations in a row, from now, make it `due`. At least 1."""

    @abc.abstractmethod
    def take_turn(self, view: View) -> tuple[Self, Move]: ...

    def wants_turn(self, view: View) -> Flag:
        """Asked whenever the classic steps or a search's points stop, and before the run ends."""
        return (view.due | (view.previous != REST)) & ~view.small & ~view.ending

    def first_patience(self, n: int) -> Count | int:
        """The same as `patience`, at the start. The first simplex counts as an iteration."""
        return self.patience(n)

    @staticmethod
    def block_size(n: int) -> int:
        return 1

    @staticmethod
    def archive_size(n: int) -> int:
        """How many of the run's evaluations to keep for it. Every evaluation pays for this."""
        return 0
