"""Trust-region steps between GRNM's own, while the model keeps predicting.

A streak of steps lasts while each gains a fair share of what the model promised. The simplex is
then rebuilt at the best point along the model's axes. That keeps it well shaped, and gives the
next fit fresh points in every direction. After a streak without such a step, GRNM goes on
alone, for twice as long each time.
"""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from ..._checks import Requirement
from ..._codes import Step
from ..._geometry.region import Region
from ..._geometry.rule import Rule
from ..._geometry.vertices import norm
from ..._trees import first_match, replace, select, switch, update_if
from ..._types import Count, Flag, Scalar, Vector, Vertices
from .. import walk as moves
from ..base import Method, Plan
from ..walk import Place, Walk
from .quadratic import Archive, Quadratic, simplex_basis

# Above this, 120 points say too little about a Hessian, and GRNM runs without the model.
MAX_PARAMETERS = 50
_MOST_POINTS = 120

_FIRST_RADIUS = 2.0  # In units of the simplex.
_FAIR, _GOOD = 0.1, 0.7  # Shares of the promised decrease.
_SHORTEST_STEP = 0.1  # A shorter step means that the simplex is too large to refine it.
_RESIZE = (0.35, 4.0)  # The range of one renewal's change in size.
_MOST_DOUBLINGS = 6

RESTING, STEPPING, RENEWING = range(3)


class Search(eqx.Module):
    stage: Count
    model: Quadratic
    radius: Scalar
    point: Vector
    length: Scalar
    target: Scalar
    promise: Scalar
    """The latest step: its point, its length, the value to beat, and the predicted gain."""
    gained: Flag
    """Whether this streak has had a fair step."""
    barren: Count
    """How many streaks in a row have had none."""


class WithModelSteps(Method[tuple[Any, Search]]):
    base: Any
    """The `GRNM` that keeps the guarantee."""

    def _requirements(self) -> Iterator[Requirement]:
        return self.base._requirements()

    def _default_rule(self, dtype: Any) -> Rule:
        return self.base._default_rule(dtype)

    def _default_step(self, x0: Vector, region: Region) -> Vector:
        return self.base._default_step(x0, region)

    def _counts(self, memory: tuple[Any, Search]) -> dict[str, Count]:
        return self.base._counts(memory[0])

    def _start(self, simplex: Vertices, region: Region) -> tuple[Walk, tuple[Any, Search]]:
        walk, memory = self.base._start(simplex, region)
        x, n = simplex[0], simplex.shape[1]
        archive = Archive.empty(min((n + 1) * (n + 2) + 2, _MOST_POINTS), x)
        model = Quadratic(jnp.diag(region.step), jnp.zeros_like(x), jnp.zeros((n, n), x.dtype))
        zero, no = jnp.zeros((), x.dtype), jnp.asarray(False)
        search = Search(jnp.int32(RESTING), model, zero, x, zero, zero, zero, no, jnp.int32(0))
        return replace(walk, log=archive, leash=jnp.int32(2 * n)), (memory, search)

    def _tell(self, walk: Walk, memory: tuple[Any, Search], region: Region, value: Scalar) -> Walk:
        new = self.base._tell(walk, memory[0], region, value)
        return replace(new, log=walk.log.add(walk.trial, value))

    def _plan(self, walk: Walk, memory: tuple[Any, Search], region: Region, small: Flag) -> Plan:
        own, search = memory

        def grnm() -> Plan:
            new, planned, status = self.base._plan(walk, own, region, small)
            new = replace(new, leash=jnp.minimum(new.leash, _rest(search, walk)))
            return Plan(new, (planned, replace(search, stage=RESTING)), status)

        def model() -> Plan:
            place = own.placer(region)
            planned = _next_stage(walk, search, region, place)
            branches = [
                lambda: moves.reflect(walk, self.base.reflect, place, _rest(planned, walk)),
                lambda: moves.probe(walk, planned.point, Step.MODEL, victim=0),
                lambda: _renew(walk, planned, region, place),
            ]
            return Plan(switch(planned.stage, branches, walk), (own, planned))

        models = own.is_classic & walk.ended & ~small
        return switch(models, [grnm, model], Plan(walk, memory, search.stage))


def _next_stage(walk: Walk, search: Search, region: Region, place: Place) -> Search:
    stepped = search.stage == STEPPING
    share = (search.target - walk.last_value) / search.promise
    search = switch(
        stepped, [lambda: _open_streak(walk, search, region), lambda: _judge(search, share)], search
    )
    goes_on = ~stepped | ((share > _FAIR) & (search.length > _SHORTEST_STEP))
    search = update_if(goes_on, lambda: _propose(walk, search, region, place), search)
    steps = goes_on & (search.promise > 0) & jnp.all(jnp.isfinite(search.point))

    def close_streak() -> Search:
        barren = jnp.where(search.gained, 0, search.barren + 1)
        size = jnp.clip(search.radius / _FIRST_RADIUS, *_RESIZE)
        model = search.model.rebased(size * search.model.principal_basis())
        renews = (
            search.gained & model.is_finite & jnp.all(jnp.isfinite(walk.best[None] + model.basis))
        )
        # A Hessian that failed to predict is not worth remembering.
        forgotten = replace(search.model, hessian=jnp.zeros_like(model.hessian))
        stage = first_match((renews, RENEWING), default=RESTING)
        return replace(search, stage=stage, barren=barren, model=select(renews, model, forgotten))

    return switch(steps, [close_streak, lambda: replace(search, stage=STEPPING)], search)


def _open_streak(walk: Walk, search: Search, region: Region) -> Search:
    rested = search.model.rebased(simplex_basis(walk.simplex, region))
    model = select(search.stage == RESTING, rested, search.model)
    return replace(search, model=model, radius=_FIRST_RADIUS, gained=False)


def _judge(search: Search, share: Scalar) -> Search:
    radius = jnp.where(
        share > _FAIR, jnp.maximum(search.radius / 2, search.length), search.length / 2
    )
    radius = jnp.where(share > _GOOD, jnp.maximum(search.radius, 2 * search.length), radius)
    radius = jnp.where(search.length > _SHORTEST_STEP, radius, search.length)
    return replace(search, radius=radius, gained=search.gained | (share > _FAIR))


def _propose(walk: Walk, search: Search, region: Region, place: Place) -> Search:
    x, value = walk.best, walk.values[0]
    model = search.model.fitted(walk.log, x, value, search.radius)
    point = place(x + model.step(search.radius, x, region) @ model.basis)
    u = model.coordinates((point - x)[None])[0]
    proposal = dict(point=point, length=norm(u), target=value, promise=model.decrease(u))
    return replace(search, model=model, **proposal)


def _renew(walk: Walk, search: Search, region: Region, place: Place) -> Walk:
    sides = region.point_inward(walk.best, search.model.basis)
    return moves.fill(walk, place(walk.best[None] + sides), Step.RESTART)


def _rest(search: Search, walk: Walk) -> Count:
    """How many of GRNM's iterations to wait before the next streak."""
    return walk.trial.size * 2 ** jnp.clip(search.barren - 1, 0, _MOST_DOUBLINGS)
