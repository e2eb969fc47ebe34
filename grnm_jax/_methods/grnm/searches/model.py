"""Trust-region steps between GRNM's own, while the model keeps predicting.

A series of steps lasts while each gains a fair share of what the model promised. The simplex is
then rebuilt at the best point along the model's axes. That keeps it well shaped, and gives the
next fit fresh points in every direction. After a series without such a step, GRNM goes on
alone, for twice as long each time.
"""

from typing import Any, ClassVar, Self

import jax.numpy as jnp

from ...._codes import Step
from ...._geometry.quadratic import Quadratic, simplex_basis
from ...._geometry.region import Region
from ...._geometry.vertices import norm
from ...._trees import first_match, replace, select, switch, update_if
from ...._types import Count, Flag, Scalar, Vector
from .base import HAND_BACK, PROPOSE, REST, AbstractSearch, Move, View

# Above this, 120 points say too little about a Hessian, and GRNM runs without the model.
_MOST_PARAMETERS = 50
_MOST_POINTS = 120

_FIRST_RADIUS = 2.0  # In units of the simplex.
_FAIR, _GOOD = 0.1, 0.7  # Shares of the promised decrease.
_SHORTEST_STEP = 0.1  # A shorter step means that the simplex is too large to refine it.
_RESIZE = (0.35, 4.0)  # The range of one renewal's change in size.
_MOST_DOUBLINGS = 6


class ModelSteps(AbstractSearch):
    model: Quadratic
    radius: Scalar
    length: Scalar
    target: Scalar
    promise: Scalar
    """The latest step: its length, the value to beat, and the predicted gain."""
    gained: Flag
    """Whether this series has had a fair step."""
    barren: Count
    """How many series in a row have had none."""

    name: ClassVar[str] = "model"

    @classmethod
    def is_on(cls, settings: Any, n: int) -> bool:
        return settings.model_steps and n <= _MOST_PARAMETERS

    @staticmethod
    def archive_size(n: int) -> int:
        return min((n + 1) * (n + 2) + 2, _MOST_POINTS)

    @classmethod
    def fresh(cls, x: Vector, region: Region) -> Self:
        basis, zero = jnp.diag(region.step), jnp.zeros((), x.dtype)
        model = Quadratic(basis, jnp.zeros_like(x), jnp.zeros_like(basis))
        return cls(model, zero, zero, zero, zero, jnp.asarray(False), jnp.int32(0))

    def first_patience(self, n: int) -> int:
        return 2 * n

    def patience(self, n: int) -> Count:
        return n * 2 ** jnp.clip(self.barren - 1, 0, _MOST_DOUBLINGS)

    def take_turn(self, view: View) -> tuple[Self, Move]:
        x, stepped = view.x, view.previous == PROPOSE
        share = (self.target - view.values[0]) / self.promise
        search = switch(stepped, [lambda: self._opened(view), lambda: self._judged(share)], self)
        goes_on = ~stepped | ((share > _FAIR) & (search.length > _SHORTEST_STEP))
        search, point = update_if(goes_on, lambda: search._stepped(view), (search, x))
        steps = goes_on & (search.promise > 0) & jnp.all(jnp.isfinite(view.place(point)))
        proposes = jnp.full_like(self.barren, PROPOSE)
        search, action = update_if(~steps, lambda: search._closed(x), (search, proposes))
        return search, Move(action, Step.MODEL, point[None], search.model.basis)

    def _opened(self, view: View) -> Self:
        rested = self.model.rebased(simplex_basis(view.ranking.simplex, view.region))
        model = select(view.previous == REST, rested, self.model)
        return replace(self, model=model, radius=_FIRST_RADIUS, gained=False)

    def _judged(self, share: Scalar) -> Self:
        radius, length = self.radius, self.length
        new = jnp.where(share > _FAIR, jnp.maximum(radius / 2, length), length / 2)
        new = jnp.where(share > _GOOD, jnp.maximum(radius, 2 * length), new)
        new = jnp.where(length > _SHORTEST_STEP, new, length)
        return replace(self, radius=new, gained=self.gained | (share > _FAIR))

    def _stepped(self, view: View) -> tuple[Self, Vector]:
        assert view.archive is not None
        x, value = view.x, view.value
        model = self.model.fitted(view.archive, x, value, self.radius)
        point = x + model.step(self.radius, x, view.region) @ model.basis
        u = model.coordinates((view.place(point) - x)[None])[0]
        step = dict(length=norm(u), target=value, promise=model.decrease(u))
        return replace(self, model=model, **step), point

    def _closed(self, x: Vector) -> tuple[Self, Count]:
        """End the series, with a renewed simplex if it gained."""
        size = jnp.clip(self.radius / _FIRST_RADIUS, *_RESIZE)
        model = self.model.rebased(size * self.model.principal_basis())
        renews = self.gained & model.is_finite & jnp.all(jnp.isfinite(x[None] + model.basis))
        # A Hessian that failed to predict is not worth remembering.
        forgotten = replace(self.model, hessian=jnp.zeros_like(model.hessian))
        barren = jnp.where(self.gained, 0, self.barren + 1)
        search = replace(self, barren=barren, model=select(renews, model, forgotten))
        return search, first_match((renews, HAND_BACK), default=REST)
