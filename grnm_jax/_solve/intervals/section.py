"""The problem that is left when one parameter is held at a value.

Which parameter that is may be traced, so that one program serves every profile.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._codes import Status
from ..._geometry.precision import default_accuracy
from ..._geometry.vertices import row
from ..._inputs.layout import Held
from ..._inputs.options import Request
from ..._trees import first_match, replace, select
from ..._types import Count, Flag, Scalar, Vector
from ..refits import Part, Refit
from .fit import Fit

_NEWTON_STEPS = 6  # Enough for float64 from a start that is a third off.


class Section(Part):
    pivot: Count
    """The free parameter that is left out. For a tied one, it is set so as to give the value."""
    position: Count
    value: Scalar
    """Of the parameter that is held, among them all."""
    near: Vector
    """Free parameters that give about that value."""
    step: Vector
    is_tied: bool = eqx.field(static=True)
    """Whether it may be."""
    is_constrained: bool = eqx.field(static=True, default=False)
    """Whether constraints keep the ties within their bounds."""

    @property
    def size(self) -> int:
        return self.layout.size - 1

    def others(self, x: Vector) -> Float[Array, " n-1"]:
        return jnp.where(lax.iota(jnp.int32, self.size) < self.pivot, x[:-1], x[1:])

    def free(self, others: Float[Array, " n-1"]) -> Vector:
        return self.placed(others)[0]

    def placed(self, others: Float[Array, " n-1"]) -> tuple[Vector, Flag]:
        """The free parameters, and whether they give the value."""
        index, padded = lax.iota(jnp.int32, self.size + 1), jnp.pad(others, 1)
        x = jnp.where(index < self.pivot, padded[1:], padded[:-1])
        if not self.is_tied:
            return jnp.where(index == self.pivot, self.value, x), jnp.asarray(True)

        def miss(own: Scalar) -> Scalar:
            whole = self.layout.expanded(jnp.where(index == self.pivot, own, x))
            return row(whole, self.position) - self.value

        def newton(own: Scalar, _: None) -> tuple[Scalar, Scalar]:
            change = lax.div(*jax.jvp(miss, (own,), (jnp.ones_like(own),)))
            return own - change, change

        first = row(self.near, self.pivot) + 0 * x[0]
        own, changes = lax.scan(newton, first, length=_NEWTON_STEPS)
        size = jnp.maximum(jnp.abs(own), row(self.step, self.pivot))
        is_met = jnp.abs(changes[-1]) <= default_accuracy(self.dtype) * size
        return jnp.where(is_met, jnp.where(index == self.pivot, own, x), self.near), is_met

    def within_bounds(self, others: Float[Array, " n-1"]) -> tuple[Vector, Flag | None]:
        x, is_met = self.placed(others)
        whole, is_inside = self.layout.within_bounds(x)
        if self.is_constrained:
            return self.layout.expanded(x), is_met
        if not self.is_tied:
            return whole, is_inside
        return whole, is_met if is_inside is None else is_met & is_inside


def least_in(section: Section, fit: Fit, wanted: Flag) -> Refit:
    """From `section.near`.

    The bounds of ties are walls, and a start may lie beyond one. So a pass with the fallback makes
    constraints of them, for which a feasible point can be sought.
    """
    problem, held = fit.problem, section.layout.held
    has_walls = bool(section.size and held and held.tied) and fit.box.is_bounded
    if held is not None and has_walls and fit.falls_back:
        section = replace(section, is_constrained=True)
        problem = replace(problem, request=_with_bounds_as_constraints(problem.request, held))
    found = problem.solved(section, fit.attempt(section.near, wanted), fit.falls_back)
    is_met = section.placed(section.others(found.x))[1]
    found = select(
        is_met, found, found._replace(fun=jnp.inf + found.fun, status=jnp.int32(Status.INFEASIBLE))
    )
    is_open = found.is_wall & (has_walls and not fit.falls_back)
    return found._replace(status=first_match((is_open, Status.UNCERTIFIED), default=found.status))


def _with_bounds_as_constraints(request: Request, held: Held) -> Request:
    def clipped(function: Any) -> Any:
        return function and (lambda whole, *inputs: function(held.clip(whole), *inputs))

    def constraints(whole: Vector, *inputs: Any) -> Array:
        margins = [sign * (whole - bound) for sign, bound in bounds if bound is not None]
        given = [clipped(request.constraints)(whole, *inputs)] if request.constraints else []
        return jnp.concatenate([jnp.where(a == jnp.inf, 1, a) for a in margins] + given)

    bounds = (1, held.lower), (-1, held.upper)
    return replace(request, constraints=constraints, equalities=clipped(request.equalities))
