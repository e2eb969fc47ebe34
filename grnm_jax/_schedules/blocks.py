"""Telling the local steps many values at once. The outcome is that of a `machine.tell` for each."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._geometry.runs import finite_or
from .._geometry.vertices import row, with_row
from .._methods.rounds.advance import value_count
from .._methods.rounds.log import Told
from .._methods.rounds.method import Rounds, shown
from .._traced import Traced
from .._trees import replace
from .._types import Count
from . import machine
from .machine import Run, Setup

_MOST_ROUNDS_AT_ONCE = 8  # That holds the check of up to five parameters.


def takes_blocks(setup: Setup) -> bool:
    return isinstance(setup.stepper, Rounds)


def lane_counts(setup: Setup) -> tuple[int, int]:
    """Enough for a round, and for the check if that has not too many pairs of sides."""
    n = setup.region.step.size
    return n + 1, min(value_count(n, setup.residuals > 0), _MOST_ROUNDS_AT_ONCE * (n + 1))


def in_pool(setup: Setup) -> Setup:
    """The setup's stage by itself, with steps that take a whole `vmap` at once."""
    method, rule = replace(setup.stepper, is_in_pool=True), setup.stages[setup.stage].rule
    return replace(setup, method=method, rule=rule, max_evals=setup.budget, stage=0)


def wanted(setup: Setup, run: Run) -> Count:
    """How many points the run may be told before anything is to be decided."""
    method: Any = setup.stepper
    count = method.wanted(run.walk, run.memory, method.has_rule or machine.is_watched(setup, run))
    return jnp.minimum(count, setup.budget - run.tally.nfev)


def next_points(setup: Setup, run: Run, count: int, in_turn: bool = False) -> Float[Array, "k n"]:
    """The trial point, and those that are likely to follow. A kernel takes them `in_turn`."""
    ahead = functools.partial(setup.stepper._ahead, run.walk, setup.region)
    positions = lax.iota(jnp.int32, count)
    points = lax.map(ahead, positions) if in_turn else jax.vmap(ahead)(positions)
    return with_row(points, jnp.int32(0), run.walk.trial)


def evaluate(objective: Traced, run: Run, points: Float[Array, "k n"]) -> Any:
    """At the run's next points, each with the random numbers that it would have had in turn."""
    counts = run.tally.nfev + lax.iota(jnp.int32, len(points))
    return jax.vmap(lambda x, count: objective.at_call(count)(x))(points, counts)


def tell_at_once(
    setup: Setup,
    run: Run,
    points: Float[Array, "k n"],
    values: Float[Array, " k"],
    aux: PyTree,
    residuals: PyTree = None,
) -> Run:
    """Given the results at the next k points, of which the run may not want all."""
    method: Any = setup.stepper
    values, log = machine.comparable(values), run.walk.log
    positions = lax.iota(jnp.int32, len(values))
    ends = log.block.refuses(log.told + positions, values) | (values == -jnp.inf)
    count = jnp.minimum(jnp.min(jnp.where(ends, positions + 1, len(values))), wanted(setup, run))
    values = jnp.where(positions < count, values, jnp.inf)
    lowest = jnp.min(jnp.where(values == jnp.min(values), positions, count - 1))

    def at(position: Count, *results: PyTree) -> Any:
        return jax.tree.map(lambda leaf: row(leaf, position), results)

    tally = run.tally.after(*at(lowest, points, values, aux, residuals))
    tally = tally.with_worst(jnp.max(finite_or(values, -jnp.inf)))
    last_aux, last_residuals = at(count - 1, aux, residuals)
    tally = replace(
        tally, nfev=run.tally.nfev + count, latest_aux=last_aux, latest_residuals=last_residuals
    )
    if setup.loss is not None and setup.residuals:
        rows = jax.vmap(functools.partial(shown, run.memory, setup.loss))(residuals)
        log = log.with_residuals(rows, count)
    told = Told(points, values, count, lowest)
    walk, ended = method.tell_many(replace(run.walk, log=log), run.memory, setup.region, told)
    return machine.with_walk(setup, run, tally, walk, ended)
