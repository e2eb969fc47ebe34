"""The classic Nelder-Mead method."""

from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx

from .._checks import Requirement
from .._geometry.region import Region
from .._trees import select
from .._types import Flag, Scalar, Setting, Vertices
from . import walk as moves
from .base import Method, Plan, classic_requirements, end_or, with_defaults, within
from .restart import Restart
from .walk import Walk


class NelderMead(Method[Any]):
    """The Nelder-Mead method as stated by Lagarias and others (1998), and used by SciPy.

    Success means only that the simplex is small, which can happen away from any minimum.
    Bounds are met by clipping, which can flatten the simplex against a face.
    """

    reflect: Setting = 1.0
    """A trial point is `centroid + γ (centroid - worst)`; this is γ for a reflection."""
    expand: Setting = None
    """Default: twice `reflect`."""
    outer_contract: Setting = None
    """Default: 1/2."""
    inner_contract: Setting = None
    """Negative. Default: -1/2."""
    shrink: Setting = None
    """Default: 1/2."""
    adaptive: bool = eqx.field(static=True, default=False)
    """Default to Gao and Han's coefficients, which suit higher dimensions."""
    greedy: bool = eqx.field(static=True, default=False)
    """Keep any expansion that beats the best vertex, as Nelder and Mead did in 1965."""
    restart: Restart | None = None
    """`KelleyRestart()` or `ONeillRestart()`."""

    def _check_types(self) -> None:
        if self.restart is not None and not isinstance(self.restart, Restart):
            raise TypeError("NelderMead: `restart` must be `KelleyRestart()` or `ONeillRestart()`.")
        super()._check_types()

    def _requirements(self) -> Iterator[Requirement]:
        yield from classic_requirements(self)
        yield from within("shrink", self.shrink, 0, 1)
        if self.restart is not None:
            yield from self.restart._requirements()

    def _resolved(self, n: int, dtype: Any) -> Self:
        # At n = 2 Gao and Han's coefficients are the standard ones. At n = 1 they break down.
        n = max(n, 2) if self.adaptive else 2
        return with_defaults(
            self,
            expand=self.reflect * (1 + 2 / n),
            outer_contract=0.75 - 0.5 / n,
            inner_contract=0.5 / n - 0.75,
            shrink=1 - 1 / n,
        )

    @property
    def _iterations_per_plan(self) -> int:
        return moves.FOREVER if self.restart is None else self.restart._iterations_per_plan

    def _start(self, simplex: Vertices, region: Region) -> tuple[Walk, Any]:
        walk = moves.first_walk(simplex, self._iterations_per_plan)
        return walk, None if self.restart is None else self.restart._start(walk)

    def _tell(self, walk: Walk, memory: Any, region: Region, value: Scalar) -> Walk:
        return moves.advance(walk, value, self, region.clip, greedy=self.greedy)

    def _plan(self, walk: Walk, memory: Any, region: Region, small: Flag) -> Plan:
        next_walk = moves.shrink(walk, self.shrink, region.clip, self._iterations_per_plan)
        if self.restart is None:
            return end_or(walk, memory, region, small, next_walk)
        carry_on = moves.reflect(walk, self.reflect, region.clip, self._iterations_per_plan)
        usual = end_or(walk, memory, region, small, select(walk.ended, carry_on, next_walk))
        return self.restart._revise(usual, walk, region)
