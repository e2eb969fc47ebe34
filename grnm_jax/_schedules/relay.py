"""A run that passes from one stage of its method to the next.

Each stage is a program of its own, which the machine runs as it would a whole method. The later
stages' memories are packed into two vectors, so that a program that never needs them stays small.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float, Int

from .._checks import is_traced
from .._codes import Status
from .._geometry.precision import FIRST_STEP, magnitude
from .._geometry.vertices import with_row
from .._trees import conform, first_match, replace, select, update_if, vary, varying_axes
from .._types import Count, Flag, Vector, Vertices
from ..simplex import axis
from . import machine
from .machine import Run, Setup

COUNTS = "qrs", "reshapes", "shape_failures", "refinements"


class Stowed(NamedTuple):
    floats: Float[Array, " floats"]
    integers: Int[Array, " integers"]


class Relay(eqx.Module):
    stage: Count
    """The one that has the run, or that is to take it over if the status is UNCERTIFIED."""
    later: tuple[Stowed, ...]
    counts: dict[str, Count]
    """Over all the stages."""


def start(setup: Setup, simplex: Vertices, valid: Flag, history: int) -> Run:
    run, zero = machine.start(setup, simplex, valid, history), jnp.int32(0)
    if len(setup.stages) == 1:
        return run

    def blank(stage: int) -> Stowed:
        floats, integers = _by_kind(jax.tree.leaves(form(setup, stage)))
        sizes = [sum(math.prod(leaf.shape) for leaf in part) for part in (floats, integers)]
        return Stowed(jnp.zeros(sizes[0], simplex.dtype), jnp.zeros(sizes[1], jnp.int32))

    later = tuple(map(blank, range(1, len(setup.stages))))
    return replace(run, relay=Relay(zero, later, dict.fromkeys(COUNTS, zero)))


def started_again(setup: Setup, run: Run) -> Run:
    """With fresh working memory. The run goes on with its trial point, and then from its best."""
    is_new, method = run.tally.nfev == 0, setup.stepper
    simplex = jnp.where(is_new, run.walk.ranking.stored[::-1], _simplex_at(run.tally.x, setup))
    new = start(setup, with_row(simplex, jnp.int32(0), run.tally.x), run.running, 0)
    walk = select(is_new, new.walk, conform(method._following(new.walk, run.walk), new.walk))
    relay = new.relay and replace(new.relay, counts=(run.relay or new.relay).counts)
    return replace(run, walk=walk, memory=method._showing(new.memory, run.memory), relay=relay)


def counts(setup: Setup, run: Run) -> dict[str, Count]:
    own = setup.stepper._counts(run.memory) if run.relay is None else run.relay.counts
    return dict.fromkeys(COUNTS, 0 * run.tally.nit) | own


def later_stages(run: Run) -> range:
    return range(1, 1 if run.relay is None else 1 + len(run.relay.later))


def may_be_in(run: Run, stage: int) -> bool:
    """Whether the run is, or any of its batch. Under `jit` that is not known yet."""
    return run.relay is None or _may_hold(run.relay.stage, stage)


def is_in(run: Run, stage: int) -> Flag:
    return jnp.asarray(True) if run.relay is None else run.relay.stage == stage


def in_stage(setup: Setup, run: Run, act: Callable[[Setup, Run], Run]) -> Run:
    """Let the setup's stage `act`, which must not change a run that has ended, or else begin."""
    own = entered(setup, run)
    return left(setup, run, own, taken_over(setup, run, act(setup, own)))


def entered(setup: Setup, run: Run) -> Run:
    """The run as the setup's stage sees it. That of another stage seems to have ended."""
    if run.relay is None:
        return run
    log, memory = _memory(setup, run, setup.stage)
    status = first_match((is_in(run, setup.stage), run.status), default=Status.UNCERTIFIED)
    return replace(run, walk=replace(run.walk, log=log), memory=memory, status=status, relay=None)


def taken_over(setup: Setup, whole: Run, own: Run) -> Run:
    """Begin the setup's stage at the best point, if the run has been handed to it."""
    if setup.stage == 0:
        return own

    def begin() -> Run:
        earlier, tally = setup.stages[setup.stage - 1].method, own.tally
        findings = earlier._findings(_memory(setup, whole, setup.stage - 1)[1])
        walk, memory = setup.stepper._resumed(_simplex_at(tally.x, setup), tally.fun, setup.region)
        status = first_match((tally.nfev >= setup.budget, Status.MAX_EVALS), default=Status.RUNNING)
        return replace(
            own, walk=walk, memory=setup.stepper._informed(memory, findings), status=status
        )

    is_due = is_in(whole, setup.stage) & (whole.status == int(Status.UNCERTIFIED))
    return update_if(is_due, begin, vary(own, varying_axes((setup, whole))))


def left(setup: Setup, whole: Run, before: Run, own: Run) -> Run:
    """The `whole` run, after a stage has taken it from `before` to `own`."""
    if whole.relay is None:
        return own
    relay, stage, is_its = whole.relay, setup.stage, is_in(whole, setup.stage)
    status = jnp.where(is_its, own.status, whole.status)
    if (limit := setup.stages[stage].most_evals) is not None:
        ends = (status == int(Status.CONVERGED)) | (status == int(Status.PRECISION_LIMIT))
        ends |= (status == int(Status.MAX_EVALS)) & (own.tally.nfev >= limit)
        status = first_match((is_its & ends, Status.UNCERTIFIED), default=status)
    hands_over = is_its & (status == int(Status.UNCERTIFIED))
    old, new = (setup.stepper._counts(run.memory) for run in (before, own))
    counts = relay.counts | {name: relay.counts[name] + new[name] - old[name] for name in new}
    relay = replace(relay, stage=jnp.where(hands_over, stage + 1, relay.stage), counts=counts)
    if stage == 0:
        return replace(own, status=status, relay=relay)

    later = list(relay.later)
    later[stage - 1] = _stowed((own.walk.log, own.memory), later[stage - 1])
    first = setup.stages[0].method._showing(whole.memory, own.memory)
    return replace(
        own,
        walk=replace(own.walk, log=whole.walk.log),
        memory=select(is_its, first, whole.memory),
        status=status,
        relay=replace(relay, later=tuple(later)),
    )


def _simplex_at(x: Vector, setup: Setup) -> Vertices:
    step = setup.region.fit_step(x, FIRST_STEP * magnitude(x, setup.region.step))
    return setup.region.clip(axis(x, step))


def form(setup: Setup, stage: int) -> Any:
    """The shapes of a stage's log and memory."""

    def started(setup: Setup) -> Any:
        step = setup.region.step
        simplex = lax.broadcast(step, (step.size + 1,))
        walk, memory = setup.stages[stage].method._start(simplex, setup.region)
        return walk.log, memory

    return jax.eval_shape(started, replace(setup, observer=None, loss=None))


def _memory(setup: Setup, run: Run, stage: int) -> tuple[Any, Any]:
    if stage == 0:
        return run.walk.log, run.memory
    leaves, structure = jax.tree.flatten(form(setup, stage))
    floats, integers = (
        iter(lax.split(vector, [math.prod(leaf.shape) for leaf in part]))
        for vector, part in zip(run.relay.later[stage - 1], _by_kind(leaves), strict=True)
    )
    return structure.unflatten(
        next(floats if _is_float(leaf) else integers).reshape(leaf.shape).astype(leaf.dtype)
        for leaf in leaves
    )


def _stowed(memory: Any, like: Stowed) -> Stowed:
    parts = zip(_by_kind(jax.tree.leaves(memory)), like, strict=True)
    return Stowed(
        *(jnp.concatenate([conform(a.ravel(), old) for a in part]) for part, old in parts)
    )


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


def _by_kind(leaves: list[Any]) -> tuple[list[Any], list[Any]]:
    return [*filter(_is_float, leaves)], [leaf for leaf in leaves if not _is_float(leaf)]


def _may_hold(stages: Array, stage: int) -> bool:
    """Under a plain `vmap` the values are known, and its batching rule can see them."""
    if not is_traced(stages):
        return bool(np.any(np.asarray(stages) == stage))
    found, look = [], custom_vmap(lambda stages: stages)

    @look.def_vmap
    def in_batch(size: int, batched: Any, stages: Array) -> tuple[Array, bool]:
        found.append(_may_hold(stages, stage))
        return stages, batched[0]

    look(stages)
    return found[0] if found else True
