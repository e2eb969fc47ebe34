"""The problem that is left when one parameter is held at a value.

Which parameter that is may be traced, so that one program serves every profile.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._codes import Status
from ..._geometry.precision import default_accuracy
from ..._geometry.region import Region
from ..._geometry.vertices import row
from ..._inputs.layout import Layout
from ..._trees import first_match, replace, select
from ..._types import Count, Flag, Scalar, Vector
from ..state import traced_conditions
from .refit import Fit, Refit, without_aux

_NEWTON_STEPS = 6  # Enough for float64 from a start that is a third off.


class Section(eqx.Module):
    """It stands in for a `Layout`, with one free parameter fewer."""

    layout: Layout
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

    @property
    def size(self) -> int:
        return self.layout.size - 1

    @property
    def dtype(self) -> np.dtype:
        return self.layout.dtype

    @property
    def other_arrays(self) -> Any:
        return self.layout.other_arrays

    def others(self, x: Vector) -> Float[Array, " n-1"]:
        return jnp.where(lax.iota(jnp.int32, self.size) < self.pivot, x[:-1], x[1:])

    def free(self, others: Float[Array, " n-1"]) -> tuple[Vector, Flag]:
        """Also whether they give the value."""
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
        x, is_met = self.free(others)
        whole, is_inside = self.layout.within_bounds(x)
        if not self.is_tied:
            return whole, is_inside
        return whole, is_met if is_inside is None else is_met & is_inside


def value_at(fit: Fit, x: Vector) -> Scalar:
    """inf where the objective may not be called. A point off the equalities is such a one."""
    region = replace(fit.box, **traced_conditions(fit.request, fit.args))
    allowed = jnp.all(region.clip(x) == x) & jnp.all(jnp.isfinite(x))
    allowed &= region.equalities is None
    if region.constraints is not None:
        allowed &= jnp.all(region.constraints.one_at_a_time(jnp.where(allowed, x, fit.x)) >= 0)
    value = fit.traced(fit.fun.function).one_at_a_time(jnp.where(allowed, x, fit.x))[0]
    return jnp.where(allowed & ~jnp.isnan(value), value, jnp.inf)


def least_in(section: Section, fit: Fit, wanted: Flag) -> Refit:
    """From `section.near`. Its `x` has all the free parameters."""
    start = section.others(section.near)
    if section.size:
        box: Region = jax.tree.map(section.others, fit.box)
        found = fit.solved(without_aux(fit.fun), section, start, box, wanted)
        return found._replace(x=section.free(found.x)[0])
    x, is_met = section.free(start)
    value = jnp.where(is_met, value_at(fit, select(wanted, x, fit.x)), jnp.inf)
    return Refit(
        x, value, first_match((value < jnp.inf, Status.CONVERGED), default=Status.INFEASIBLE)
    )
