"""`Profile` and `Bootstrap`, and what a program makes of them."""

import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from .._checks import Requirement, Settings, is_traced, warn
from .._trees import replace
from .held import positions_of
from .layout import Layout
from .names import read_names


class _Intervals(Settings):
    level: float

    def _check_types(self) -> None:
        if is_traced(self):
            raise TypeError(f"{type(self).__name__}: its settings cannot be traced.")
        if not isinstance(self.level, int | float | np.floating):
            raise TypeError(f"{type(self).__name__}: `level` must be a number, got {self.level!r}.")

    def _requirements(self) -> Iterator[Requirement]:
        yield 0 < self.level < 1, f"`level` must be between 0 and 1, as 0.95 is, got {self.level}."


class Profile(_Intervals):
    """Intervals that end where the objective, with the other parameters refitted, has risen enough.

    The threshold is from χ² for a likelihood or known deviations, and otherwise from F.
    """

    level: float = 0.95
    """The chance that an interval holds the true value."""
    of: Any = None
    """The names of the parameters that are to get one. Default: all."""
    points: int = 0
    """At how many values of each to keep the profile, for `plot.profile`."""

    def _requirements(self) -> Iterator[Requirement]:
        yield from super()._requirements()
        yield _whole_number("points", self.points, 0)


class Bootstrap(_Intervals):
    """For `curve_fit`: intervals from refits to resampled residuals, or to Poisson draws."""

    level: float = 0.95
    """The chance that an interval holds the true value."""
    samples: int = 500
    """How many refits for each curve."""
    seed: int = 0
    """The draws depend on this and on the curve's own `y`, and not on the rest of a batch."""

    def _requirements(self) -> Iterator[Requirement]:
        yield from super()._requirements()
        yield _whole_number("samples", self.samples, 2)
        yield _whole_number("seed", self.seed, 0)


class _OfCurves(Bootstrap):
    """As `curve_fit` passes it on."""

    data: int = -1
    """Where `y` is among the arguments' numbers."""


class Profiling(eqx.Module):
    level: float = eqx.field(static=True)
    positions: tuple[int, ...] = eqx.field(static=True)
    """Among all the parameters."""
    points: int = eqx.field(static=True)

    @property
    def refits(self) -> int:
        """Side by side, for one run."""
        return 2 * len(self.positions)


class Resampling(eqx.Module):
    level: float = eqx.field(static=True)
    samples: int = eqx.field(static=True)
    seed: Any
    data: int = eqx.field(static=True)

    @property
    def refits(self) -> int:
        return self.samples


def of_curves(given: Any, has_weights: bool) -> Any:
    if not isinstance(given, Bootstrap):
        return given
    if (given.samples + 1) * (1 - given.level) < 2 - 1e-9:
        warn(
            f"{given.samples} samples do not reach the ends of a {given.level:g} interval, so it"
            f" will be too short. Take at least {math.ceil(2 / (1 - given.level))}, and"
            " better ten times that."
        )
    return _OfCurves(given.level, given.samples, given.seed, -1 - has_weights)


def with_labels(given: Any, x0: PyTree) -> Any:
    if not isinstance(given, Profile) or given.of is None:
        return given
    if (names := read_names(x0, given.of, "of")) is None:
        raise ValueError("`of` names no parameter. For all of them, leave it out.")
    return replace(given, of=names)


def read_intervals(
    given: Any, x0: PyTree, layout: Layout, has_key: bool
) -> Profiling | Resampling | None:
    if given is None:
        return None
    if not isinstance(given, Profile | Bootstrap):
        raise TypeError(f"`intervals` must be `Profile()` or `Bootstrap()`, got {given!r}.")
    if has_key:
        raise ValueError(
            "`intervals` cannot be combined with `key`: the noise of a random objective would pass"
            " for its rise. Draw the random numbers once, and pass them as data."
        )
    level = float(given.level)
    if isinstance(given, Profile):
        names, every = with_labels(given, x0).of, range(layout.whole.size)
        positions = every if names is None else positions_of(layout.whole, names, "of")
        return Profiling(level, tuple(positions), int(given.points))
    if not isinstance(given, _OfCurves):
        raise ValueError(
            "`Bootstrap` resamples the data, and only `curve_fit` knows what those are. Use that,"
            " or `intervals=Profile()`."
        )
    seed = np.random.SeedSequence(int(given.seed)).generate_state(2)
    return Resampling(level, int(given.samples), seed, given.data)


def _whole_number(name: str, value: Any, least: int) -> Requirement:
    is_whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    return (
        is_whole and value >= least,
        f"`{name}` must be a whole number from {least}, got {value!r}.",
    )
