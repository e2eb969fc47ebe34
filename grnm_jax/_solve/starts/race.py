"""The whole runs: from the best start, from the user's, and from others that are still open."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._codes import Status
from ..._geometry.precision import default_accuracy, rounding
from ..._inputs.layout import flat_parameters
from ..._trees import select
from ..._types import Count, Flag, Scalar, Vector
from ..refits import Attempt, Problem

_FINALISTS = 4
_SAME = 1e-10  # In float64, two runs to one minimum differ by more than rounding.
_APART = 10.0  # In units of `Field.near`. On rough ground, steps stall far from their minimum.


class Field(NamedTuple):
    """Where each start has come to."""

    x: Float[Array, "starts n"]
    fun: Float[Array, " starts"]
    near: Float[Array, "starts n"]

    def within(self, multiple: float, x: Vector) -> Bool[Array, " starts"]:
        return jnp.all(jnp.abs(self.x - x[None]) <= multiple * self.near, axis=1)


class Best(NamedTuple):
    x: Vector
    fun: Scalar
    violation: Scalar
    success: Flag


class Race(NamedTuple):
    field: Field
    queue: Attempt
    starts: Int[Array, " runs"]
    """Its runs along a first axis, and which start each is from."""
    turn: Count
    attempt: Attempt
    goes_on: Flag
    best: Best
    nfev: Count
    hits: Count


def begun(field: Field, is_settled: Array, steps: Array, own: Attempt, nfev: Count) -> Race:
    """The winner comes first, since the budget may not last. A settled start can gain no more."""

    def pick(is_left: Array, _: None) -> tuple[Array, tuple[Count, Flag]]:
        k = jnp.argmin(jnp.where(is_left, field.fun, jnp.inf)).astype(jnp.int32)
        return is_left & ~field.within(_APART, field.x[k]), (k, is_left[k])

    _, (chosen, is_there) = lax.scan(pick, field.fun < jnp.inf, length=_FINALISTS)
    is_wanted = is_there & (~is_settled[chosen]).at[0].set(True)
    others = Attempt(field.x[chosen], steps[chosen], jnp.where(is_wanted, own.budget, 0))
    rows = jax.tree.map(lambda a, b: jnp.insert(a, 1, b, axis=0), (others, chosen), (own, 0))
    order = jnp.argsort(rows[0].budget == 0, stable=True)
    queue, starts = jax.tree.map(lambda a: a[order], rows)
    zero, inf = jnp.int32(0), jnp.full_like(own.x[0], jnp.inf)
    best, first = Best(own.x, inf, inf, jnp.asarray(False)), _attempt(queue, zero, nfev)
    return Race(field, queue, starts, zero, first, jnp.asarray(True), best, nfev, zero)


def told(
    problem: Problem,
    old: Race,
    x: PyTree,
    fun: Scalar,
    violation: Scalar,
    status: Count,
    nfev: Count,
) -> tuple[Race, Flag]:
    """Given how the attempt ended. Also whether that is the best so far."""
    layout, start, best = problem.request.layout, old.starts[old.turn], old.best
    whole = flat_parameters(x, ()).astype(layout.dtype)
    success = (status == int(Status.CONVERGED)) | (status == int(Status.RULE_MET))
    x = layout.free_part(whole)
    new = Best(x, fun, violation, success)
    is_best = old.goes_on & ((old.turn == 0) | _is_better(new, best, old.field.near[start]))
    best = select(is_best, new, best)

    field, is_lower = old.field, old.goes_on & (fun <= old.field.fun[start])
    moved = field._replace(x=field.x.at[start].set(x), fun=field.fun.at[start].set(fun))
    field = select(is_lower, moved, field)
    is_hit = (_ties(field.fun, best.fun) | field.within(1, best.x)) & (field.fun < jnp.inf)
    turn, nfev = old.turn + old.goes_on, old.nfev + nfev
    attempt = _attempt(old.queue, turn, nfev)
    is_over = status == int(Status.CALLBACK)
    goes_on = old.goes_on & ~is_over & (turn < len(old.starts)) & (attempt.budget > 0)
    attempt = attempt._replace(budget=jnp.where(goes_on, attempt.budget, 0))
    hits = jnp.where(best.fun < jnp.inf, jnp.maximum(jnp.sum(is_hit, dtype=jnp.int32), 1), 0)
    return Race(field, old.queue, old.starts, turn, attempt, goes_on, best, nfev, hits), is_best


def _attempt(queue: Attempt, turn: Count, spent: Count) -> Attempt:
    x, step, budget = (rows[jnp.minimum(turn, len(rows) - 1)] for rows in queue)
    return Attempt(x, step, jnp.maximum(budget - spent, 0))


def _ties(values: Array, best: Scalar) -> Flag:
    return jnp.abs(values - best) <= jnp.maximum(rounding(best), _SAME * jnp.abs(best))


def _is_better(new: Best, old: Best, near: Vector) -> Flag:
    """At one minimum, a success wins. Without a value, the least violation does."""
    is_close = jnp.abs(new.fun - old.fun) <= default_accuracy(old.fun.dtype) * jnp.abs(old.fun)
    is_same = _ties(new.fun, old.fun) | (is_close & jnp.all(jnp.abs(new.x - old.x) <= near))
    by_status = is_same & (old.fun < jnp.inf) & (new.success != old.success)
    by_violation = (new.fun == old.fun) & (new.violation < old.violation) & ~old.success
    return jnp.where(by_status, new.success, (new.fun < old.fun) | by_violation)
