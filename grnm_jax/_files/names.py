"""What a file calls each array. This is the only place that ties files to private fields.

In each table the keys are fixed for good, and the values are paths to follow when a field moves.
"""

from operator import attrgetter
from typing import Any

import equinox as eqx
import jax

from .._methods.box_complex import BoxComplex
from .._methods.grnm import GRNM
from .._methods.grnm.searches.model import ModelSteps
from .._methods.nelder_mead import NelderMead
from .._methods.reduced.method import Memory as ReducedMemory
from .._methods.restart import KelleyRestart, ONeillRestart
from .._methods.sufficient_descent import SufficientDescent
from .._schedules.machine import Run
from .._solve.solution import Solution
from .._solve.state import State
from .._trees import replace
from .settings import numbers

# This may have gained rows since a file was written.
GROWING = "tally.steps"
# The prefixes of `GRNM()`'s working memory, in any format. See `working.py`.
WORKING = ("working.", "memory.", "block.", "search.", "course.counts")


def _table(fields: str, name: str = "", path: str = "") -> dict[str, str]:
    """For fields that have kept their names, which follow one prefix in a file and one in code."""
    return {name + field: path + field for field in fields.split()}


_SETUP = _table("lower upper step", path="region.") | _table("max_evals seed")
_RUN = {
    **_table("status waiting"),
    "simplex.vertices": "walk.ranking.stored",
    **_table("order values", "simplex.", "walk.ranking."),
    **_table("move trial last_point last_value step ended", "walk.", "walk."),
    "walk.leash": "walk.iterations_left",
    "walk.victim": "walk.replaced",
    **_table("x fun first_worst noise is_estimate", "tally.", "tally."),
    **_table("nfev classic_evals nit improved_at steps", "tally.", "tally."),
    **_table("aux latest_aux residuals latest_residuals", path="tally."),
}
_GRNM = {
    **_table("origin spacing", "grid.", "grid."),
    **_table("directions lengths units", "frame.", "frame."),
    **_table("stage flat polls best best_value counts"),  # The counts by their names in `Stats`.
}
_BLOCK = _table("points size values told evaluations", path="walk.log.")
_REDUCED = {
    **_table("trial last_point move stage placing best best_value", "course.", "walk.log."),
    **_table("verdict counts", "course.", "memory."),
    **_table("normals norms size", "chart.", "memory.space.linear."),
    **_table("origin start lower upper rows places slopes", "chart.", "memory.space."),
    **_table("x value told basis gradient move rise steepest", "poll.", "memory.poll."),
}
# The one table from path to name.
_SOLUTION = {"._noise": "noise", "._doubt": "doubt", "._spreads": "spreads"}
_SOLUTION |= {f"._sample.{name}": f"sample.{name}" for name in ("free", "points", "scatter")}
_SOLUTION |= {f".interval._{name}": f"interval.{name}" for name in ("doubt", "threshold", "curves")}
_SEAT = _table("action wait")
_ARCHIVE = _table("points values count")
_MEMORIES: dict[type, dict[str, str]] = {
    KelleyRestart: _table("mean gradient shortest alpha", path="test.") | _table("restarts"),
    ONeillRestart: _table("tried best_value", path="test.") | _table("restarts"),
    SufficientDescent: _table("stage size descent basis misshapen reshaped centre centre_value"),
    BoxComplex: _table("failures restarts settled_at settled_value"),
    ModelSteps: {
        **_table("basis gradient hessian", path="model."),
        **_table("radius length target promise gained barren"),
    },
}


def state_arrays(state: State) -> dict[str, Any]:
    """Every leaf of the state, by name."""
    setup, run, method = state._setup, _own_run(state), state._setup.method
    named = _pick(setup, _SETUP) | _pick(run, _RUN)
    named |= {} if run is state._run else _pick(state._run, _REDUCED)
    named |= numbers(method, "method") | numbers(setup.rule, "rule")
    named |= _by_path(run.history, "history") | _by_path(state._layout.other_arrays, "start")
    named |= _by_path(state._layout.held, "held")
    for name in ("constraints", "equalities"):
        condition = getattr(setup.region, name)
        named |= _by_path(condition and condition.data, name)
    named |= _by_path(setup.loss and setup.loss.scale, "loss.scale")
    if has_working_memory(state):
        named |= _by_path(run.relay and run.relay.counts, "counts")
        return named | {f"working.{k}": a for k, a in enumerate(jax.tree.leaves(working(state)))}
    if isinstance(method, GRNM):
        return named | _pick(run.memory.core, _GRNM, "memory.") | _search_arrays(run)
    owner = method.restart if isinstance(method, NelderMead) else method
    return named | _memory_arrays(owner, run.memory, "memory.")


def has_working_memory(state: State) -> bool:
    """Whether the method's memory has no names, and is kept only for the same layout."""
    return isinstance(state._setup.method, GRNM) and state._setup.method.safeguards


def working(state: State) -> Any:
    run = _own_run(state)
    return run.walk.log, run.memory, run.relay and replace(run.relay, counts=None)


def _memory_arrays(owner: Any, memory: Any, prefix: str) -> dict[str, Any]:
    table = next((table for kind, table in _MEMORIES.items() if isinstance(owner, kind)), {})
    return _pick(memory, table, prefix)


def _search_arrays(run: Run) -> dict[str, Any]:
    named = _pick(run, _BLOCK, "block.") if run.memory.seats else {}
    for seat in run.memory.seats:
        search, prefix = seat.search, f"search.{seat.search.name}."
        named |= _pick(seat, _SEAT, prefix) | _memory_arrays(search, search, f"{prefix}memory.")
        archive = run.walk.log.archives.get(search.name)
        named |= _pick(archive, _ARCHIVE, f"{prefix}archive.") if archive else {}
    return named


def solution_arrays(solution: Solution) -> dict[str, Any]:
    """The arrays of a `Solution` without a state, in order. Public paths are fixed already."""
    named = _by_path(solution, "")
    return {_SOLUTION.get(path, path): leaf for path, leaf in named.items() if eqx.is_array(leaf)}


def solution_path(name: str) -> str:
    """Where in a `Solution` the array of this name belongs."""
    return next((path for path, own in _SOLUTION.items() if own == name), name)


def _own_run(state: State) -> Run:
    """With the log and the memory of the method itself, where that runs in a reduced space."""
    run = state._run
    if not isinstance(run.memory, ReducedMemory):
        return run
    return replace(run, walk=replace(run.walk, log=run.walk.log.inner), memory=run.memory.inner)


def _pick(owner: Any, table: dict[str, str], prefix: str = "") -> dict[str, Any]:
    parts = [_by_path(attrgetter(path)(owner), prefix + name) for name, path in table.items()]
    return {name: leaf for part in parts for name, leaf in part.items()}


def _by_path(tree: Any, name: str) -> dict[str, Any]:
    """One array, none, or those of a PyTree whose paths are public or the user's own."""
    leaves = jax.tree.leaves_with_path(tree)
    return {name + jax.tree_util.keystr(path): leaf for path, leaf in leaves}
