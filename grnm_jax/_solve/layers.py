"""`starts`, `integers` and `intervals`: programs of their own around a run's stages.

One run and a chunk of a sweep go through the same steps here, and differ in their `Runner`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._checks import is_traced
from .._inputs.options import Driver, Request
from .._trees import repeat_while, replace, select
from .._types import Flag
from .integers.outcome import with_search
from .integers.plan import block_size
from .integers.search import searched
from .intervals.find import find_interval
from .refits import Attempt
from .solution import Solution
from .starts.explore import explore
from .starts.race import Race, told

T = TypeVar("T")


class Runner(NamedTuple):
    stages: Callable[[Attempt | None], Solution]
    each: Callable[..., Any]
    """Compiles and calls `function(problem, *rows)` for each run."""
    is_traced: bool
    """Then nobody can tell whether the fallback is needed, and it is there from the start."""


def has_layers(request: Request, driver: Driver) -> bool:
    return bool(request.starts or request.integers or driver.intervals)


def most_refits(request: Request, driver: Driver) -> int:
    """That one run makes side by side."""
    polled = block_size(len(request.integers)) if request.integers else 1
    return max(polled, request.starts, driver.intervals.refits if driver.intervals else 1)


def solved(runner: Runner, request: Request, driver: Driver) -> Solution:
    run = functools.partial(_with_integers, runner) if request.integers else runner.stages
    solution = _best_of_starts(runner, run) if request.starts else run(None)
    if driver.intervals is None:
        return solution
    interval = _in_passes(runner, find_interval, replace(solution, state=None))
    return replace(solution, interval=interval)


def _in_passes(runner: Runner, function: Callable[..., tuple[T, Any]], *rows: Any) -> T:
    """`function` also gives what is pending for a pass with the fallback, which it takes back."""
    found, pending = runner.each(function, *rows, runner.is_traced, None)
    if pending is not None and np.any(pending.is_due):
        return runner.each(function, *rows, True, (found, pending))[0]
    return found


def _with_integers(runner: Runner, attempt: Attempt | None) -> Solution:
    search = _in_passes(runner, searched, attempt)
    run = runner.stages(search.attempt)
    shown = runner.each(with_search, replace(run, state=None), search)
    return replace(shown, state=run.state)


def _best_of_starts(runner: Runner, run: Callable[[Attempt], Solution]) -> Solution:
    def turn(old: tuple[Race, Any]) -> tuple[Race, Solution]:
        race, best = old
        new = run(race.attempt)
        race, is_best = runner.each(told, race, new.x, new.fun, new.violation, new.status, new.nfev)
        return race, new if best is None else _chosen(is_best, new, best)

    race = runner.each(explore)
    if runner.is_traced:
        form = eqx.filter_eval_shape(turn, (race, None))[1]
        shapes, rest = eqx.partition(form, lambda leaf: isinstance(leaf, jax.ShapeDtypeStruct))

        def on_arrays(old: tuple[Race, Any]) -> tuple[Race, Any]:
            return eqx.filter(turn((old[0], eqx.combine(old[1], rest))), eqx.is_array)

        first = race, jax.tree.map(jnp.zeros_like, shapes)
        race, best = repeat_while(lambda old: old[0].goes_on, on_arrays, first, race)
        best = eqx.combine(best, rest)
    else:
        race, best = turn((race, None))
        while np.any(race.goes_on):
            race, best = turn((race, best))
    return replace(best, hits=race.hits, nfev=race.nfev)


def _chosen(is_new: Flag, new: Solution, old: Solution) -> Solution:
    if isinstance(is_new, np.ndarray):  # A chunk's, on the host.
        return jax.tree.map(
            lambda a, b: np.where(is_new, a.T, b.T).T if eqx.is_array(a) else a, new, old
        )
    if not is_traced(is_new):
        return new if is_new else old
    arrays = (eqx.filter(solution, eqx.is_array) for solution in (new, old))
    return eqx.combine(select(is_new, *arrays), new)
