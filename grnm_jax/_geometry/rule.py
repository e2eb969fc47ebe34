"""What a stopping rule sees, and how rules combine."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self, TypeAlias

import equinox as eqx
import jax.numpy as jnp

from .._checks import Requirement, Settings
from .._trees import replace
from .._types import Count, Flag, Scalar, Values, Vector, Vertices
from .ranking import Ranking

# Turns a per-parameter setting, shaped like `x0`, into a flat vector. Takes a name for errors.
Flatten: TypeAlias = Callable[[Any, str], Any]


class Progress(eqx.Module):
    """A run at the end of an iteration, as `stop.Custom` sees it. Parameters are flat."""

    x: Vector
    """The best point so far."""
    fun: Scalar
    """Its value."""
    nfev: Count
    nit: Count
    improved_at: Count
    """The iteration in which `fun` last fell."""
    first_worst: Scalar
    """The highest finite value in the first simplex."""
    step: Vector
    """The size of the first step in each parameter."""
    _ranking: Ranking

    @property
    def simplex(self) -> Vertices:
        """The vertices, best first."""
        return self._ranking.simplex

    @property
    def simplex_values(self) -> Values:
        """Their values."""
        return self._ranking.values


class Rule(Settings):
    """Base of the stopping rules. Combine them with `&` and `|`."""

    # A small or level simplex suggests a minimum, which the method gets to verify first.
    _suggests_minimum: ClassVar[bool] = False

    def __and__(self, other: "Rule") -> "Rule":
        return Combined(self, other, both=True) if isinstance(other, Rule) else NotImplemented

    def __or__(self, other: "Rule") -> "Rule":
        return Combined(self, other, both=False) if isinstance(other, Rule) else NotImplemented

    def __bool__(self) -> bool:
        raise TypeError("Combine stopping rules with `&` and `|`, not `and` and `or`.")

    @abc.abstractmethod
    def _test(self, progress: Progress) -> Flag: ...

    def _flattened(self, flatten: Flatten) -> Self:
        return self

    def _started(self, first_simplex: Vertices) -> Self:
        return self

    def _leaves(self) -> list["Rule"]:
        return [self]

    def _holds(self, progress: Progress, verified: bool) -> Flag:
        """Whether to stop, given that the method would or would not vouch for a minimum."""
        if self._suggests_minimum and not verified:
            return jnp.asarray(False)
        return self._test(progress)


class Combined(Rule):
    first: Rule
    second: Rule
    both: bool = eqx.field(static=True)

    def _test(self, progress: Progress) -> Flag:
        return self._holds(progress, True)

    def _holds(self, progress: Progress, verified: bool) -> Flag:
        first, second = (rule._holds(progress, verified) for rule in (self.first, self.second))
        return first & second if self.both else first | second

    def _requirements(self) -> Iterator[Requirement]:
        yield from self.first._requirements()
        yield from self.second._requirements()

    def _flattened(self, flatten: Flatten) -> Self:
        return self._map(lambda rule: rule._flattened(flatten))

    def _started(self, first_simplex: Vertices) -> Self:
        return self._map(lambda rule: rule._started(first_simplex))

    def _leaves(self) -> list[Rule]:
        return self.first._leaves() + self.second._leaves()

    def _map(self, change: Callable[[Rule], Rule]) -> Self:
        return replace(self, first=change(self.first), second=change(self.second))
