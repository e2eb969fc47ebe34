"""One way along one parameter's profile."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ..._geometry.region import Region
from ..._types import Count, Flag, Scalar, Vector
from ..refits import Refit
from .fit import Fit
from .section import Section, least_in


class Side(eqx.Module):
    position: Count
    pivot: Count
    """As in `Section`."""
    is_free: Flag
    centre: Scalar
    sign: Scalar
    bound: Scalar
    threshold: Scalar
    guess: Scalar
    """Of the end's distance from the centre. Zero for a parameter that cannot move."""
    slopes: Vector
    """Of the free parameters against the distance."""
    has_error: Flag
    """Whether those two come from the covariance."""
    is_level: Flag
    """For a tie that has no slope at the fit, though it is no constant. It cannot be held."""
    may_be_tied: bool = eqx.field(static=True)

    @staticmethod
    def of(
        fit: Fit,
        threshold: Scalar,
        deviations: Scalar | float,
        may_be_tied: bool,
        position: Count,
        sign: Scalar,
    ) -> "Side":
        """`deviations`: how many standard errors away a parabola meets the threshold."""
        layout, box, held = fit.request.layout, fit.box, fit.request.layout.held
        follows = jax.jacfwd(layout.expanded)(fit.x)[position]
        effects = jnp.where(box.widths > 0, jnp.abs(follows) * box.step, 0)
        pivot, error = jnp.argmax(effects).astype(jnp.int32), fit.errors[position]
        whole = box if held is None else Region(held.lower, held.upper, None, fit.errors)
        together = fit.free_part(jnp.nan_to_num(fit.correlation[position] * fit.errors) / error)
        alone = jnp.where(lax.iota(jnp.int32, len(fit.x)) == pivot, 1 / follows, 0)
        centre, is_level = layout.expanded(fit.x)[position], jnp.asarray(False)
        if may_be_tied:
            sides = jnp.diag(2 * deviations * box.step)
            around = jax.vmap(layout.expanded)(box.clip(fit.x[None] + jnp.vstack([sides, -sides])))
            is_level = ~(effects[pivot] > 0) & jnp.any(around[:, position] != centre)
        return Side(
            position=position,
            pivot=pivot,
            is_free=fit.free_part(lax.iota(jnp.int32, len(fit.errors)))[pivot] == position,
            centre=centre,
            sign=sign,
            bound=jnp.where(sign > 0, *whole.corners[::-1])[position],
            threshold=threshold,
            guess=jnp.where(error > 0, deviations * error, effects[pivot]),
            slopes=sign * jnp.where(error > 0, together, alone),
            has_error=error > 0,
            is_level=is_level,
            may_be_tied=may_be_tied,
        )

    @property
    def room(self) -> Scalar:
        return jnp.where(self.guess > 0, jnp.abs(self.bound - self.centre), 0)

    def value(self, distance: Scalar) -> Scalar:
        is_beyond = (distance >= self.room) & (self.room > 0)
        return jnp.where(is_beyond, self.bound, self.centre + self.sign * distance)

    def root(self, fit: Fit, fun: Scalar) -> Scalar:
        return jnp.sqrt(jnp.maximum(fun - fit.value, 0) / self.threshold)

    def point(self, fit: Fit, distance: Scalar, near: Vector) -> Vector:
        is_held = (lax.iota(jnp.int32, len(near)) == self.pivot) & self.is_free
        return fit.box.clip(jnp.where(is_held, self.value(distance), near))

    def refit(self, fit: Fit, distance: Scalar, near: Vector, wanted: Flag) -> Refit:
        return least_in(self.section(fit, distance, near), fit, wanted)

    def section(self, fit: Fit, distance: Scalar, near: Vector) -> Section:
        given = self.pivot, self.position, self.value(distance), near, fit.box.step
        return Section(fit.request.layout, *given, self.may_be_tied)
