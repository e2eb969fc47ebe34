"""What the values on a stencil say: the noise level, any kink, and a quadratic model.

Rises are measured in `unit`, the rise that each side should have, and steps in sides.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._geometry.conjugate import products, times
from ..._geometry.precision import default_accuracy
from ..._geometry.region import Place, Region
from ..._geometry.runs import (
    Bases,
    Flags,
    Masks,
    Numbers,
    Rows,
    Vectors,
    diagonal,
    finite_or,
    is_diagonal,
    spans,
)
from ..._geometry.vertices import rows_at
from .stencil import ZOOM, Stencil, pair_count, pair_indices, row_count

# A side's rise against the least gain that counts. Such a gain is a step of a twentieth of a side.
RISE_PER_SLACK = 400.0
_LEAST_RISE = 2 / RISE_PER_SLACK
_CLEAR = 100.0  # A usable rise, against the noise level.
_FAR_WITHIN = 1e-3  # Against the default accuracy.
_OFF_SQUARE = 2.0  # How far a smooth second difference may be off the square law.
_STRAIGHT = ZOOM**2 / 4  # Against that law. Even a quartic minimum bends four times as much.
_NOISE_IN_BEND = 8.0  # In a second difference, against a noise level that may be underrated.


class Reading(NamedTuple):
    unit: Numbers
    noise: Numbers
    """How far rounding moves the value."""
    effects: Vectors
    """The larger change in value along each side's two points. One that is not finite is inf."""
    lesser: Vectors
    """The smaller."""
    slopes: Vectors
    fine_slopes: Vectors
    """For a sum of squares, from the residuals: with less rounding, but with cubic terms."""
    curvatures: Vectors
    straight: Vectors
    hessian: Bases
    """Its diagonal is `straight`. For a sum of squares, these lack the residuals' own bends."""
    changes: Rows | None
    """For a sum of squares, the residuals' slopes along each side."""
    is_kinked: Flags
    is_walled: Flags
    """Whether an inner or a close point had no finite value."""


def slack_for(value: Numbers, noise: Numbers, gentlest: Numbers, region: Region) -> Numbers:
    """The least gain that counts.

    `gentlest` is the least rise over a parameter's whole size. It must be no more than the run has
    fallen, since a parameter may have shrunk far below that size.
    """
    accuracy, size = default_accuracy(value.dtype), jnp.abs(finite_or(value, 0))
    # A value that goes to zero has no scale of its own. It is there once the parameters are.
    vanishes = size <= accuracy**2 * finite_or(gentlest, 0)
    least = jnp.maximum(2 * noise, jnp.finfo(value.dtype).tiny)
    if region.noise is not None:  # A simulator's is not chased into its rounding, pass after pass.
        zero = (_FAR_WITHIN * accuracy) ** 2 * finite_or(gentlest, 0)
        least = jnp.maximum(least, jnp.where(vanishes, zero, 0))
    return jnp.maximum(least, jnp.where(vanishes, size, 0.01 * accuracy * size))


def read(
    stencil: Stencil,
    values: Float[Array, "points *runs"],
    residuals: Rows | None,
    close: Float[Array, "close *runs"],
    place: Place,
    tolerated: Numbers,
    first_worst: Numbers,
) -> Reading:
    """`close` holds the close points' rises. A gain up to `tolerated` does not count."""
    n, held, value = len(place.x), stencil.held, values[0]
    rises = jnp.where(values == value[None], 0, values - value[None])
    ahead, behind = jnp.abs(rises[1 : n + 1]), jnp.abs(rises[n + 1 : 2 * n + 1])
    behind = jnp.where(held, behind / 2, behind)
    effects, lesser = jnp.maximum(ahead, behind), jnp.minimum(ahead, behind)

    eps = float(jnp.finfo(value.dtype).eps)
    noise = jnp.max(jnp.abs(finite_or(jnp.concatenate([close, eps * value[None]]), 0)), axis=0)
    noise = place.region.at_least_noise(noise)
    gentlest = finite_or(least_steepness(lesser, lesser > 2 * noise, stencil, place), 0)
    slack = slack_for(value, noise, jnp.minimum(gentlest, first_worst - value), place.region)
    unit = RISE_PER_SLACK * jnp.maximum(slack, tolerated)
    per_unit = (1 / unit)[None]  # XLA would round a quotient differently on several devices.
    rises, noise = rises * per_unit, noise * per_unit[0]

    ahead, behind = rises[1 : n + 1], rises[n + 1 : 2 * n + 1]
    slopes = slopes_along(ahead, behind, held)
    curvatures = 2 * (ahead - slopes)
    inner = rises[2 * n + 1 : 4 * n + 2]
    near_slopes = slopes_along(inner[:n], inner[n:-1], held)
    effects, lesser = effects * per_unit, lesser * per_unit
    # A second difference falls with the square of the distance, but at a kink in proportion.
    bends, blur = 2 * jnp.abs(inner[:n] - near_slopes), _NOISE_IN_BEND * noise[None]
    kinks = bends > _OFF_SQUARE * ZOOM**2 * 2 * effects + blur
    if residuals is None:
        # Short of a kink there is none. A ridge could then lead down between two such sides.
        law = ZOOM**2 * curvatures
        none = jnp.minimum(law / _OFF_SQUARE - blur / 4, _STRAIGHT * law + blur / 2)
        hollow = ~held & (bends < none)
        kinks |= hollow & (jnp.sum(hollow, axis=0) > 1)[None]
    kinked = jnp.any(kinks & ~stencil.is_longest & (effects >= least_rise(noise)[None]), axis=0)
    if place.region.is_bounded:
        inward = held & ~stencil.is_longest
        kinked |= _is_kinked_in_corner(inner[-1], slopes, curvatures, inward, noise)
    walled = ~lax.is_finite(jnp.sum(inner, axis=0) + jnp.sum(close, axis=0))
    slopes, fine_slopes = jnp.where(held, slopes, near_slopes / ZOOM), slopes
    if residuals is None:
        changes, hessian = None, _hessian(rises[row_count(n) :], ahead, behind, curvatures, held)
        straight = curvatures
    else:
        scaled = (residuals[1 : 2 * n + 1] - residuals[:1]) * lax.rsqrt(unit)[None, None]
        changes = slopes_along(scaled[:n], scaled[n:], held[:, None])
        hessian = 2 * products(changes, changes)
        fine_slopes = 2 * times(changes, residuals[0]) * lax.rsqrt(unit)[None]
        straight = diagonal(hessian)
        curvatures = jnp.maximum(curvatures, straight)
    quadratic = slopes, fine_slopes, curvatures, straight, hessian, changes
    return Reading(unit, noise, effects, lesser, *quadratic, kinked, walled)


def least_rise(noise: Numbers) -> Numbers:
    """Along a side that rises less, rounding could pass for anything."""
    return jnp.maximum(_CLEAR * noise, _LEAST_RISE)


def least_steepness(rises: Vectors, counted: Masks, stencil: Stencil, place: Place) -> Numbers:
    """The least rise that a counted side would have over the parameters' whole sizes."""
    steepness = rises / spans(stencil.sides, place.size) ** 2
    return jnp.min(jnp.where(counted, steepness, jnp.inf), axis=0)


def slopes_along(ahead: Array, behind: Array, held: Array) -> Array:
    return jnp.where(held, 2 * ahead, ahead / 2) - behind / 2


def _hessian(pairs: Array, ahead: Vectors, behind: Vectors, own: Vectors, held: Masks) -> Bases:
    n = len(own)
    if n == 1:
        return own[None]
    cross = rows_at(pairs, pair_indices(n)) - ahead[:, None] - ahead[None]
    if len(pairs) > pair_count(n):
        other = rows_at(pairs[pair_count(n) :], pair_indices(n)) - behind[:, None] - behind[None]
        inverse = jnp.where(held, 0.5, -1).astype(own.dtype)
        cross = (cross + other * inverse[:, None] * inverse[None]) / 2
    return jnp.where(is_diagonal(cross), own[None], cross)


def _is_kinked_in_corner(
    rise: Numbers, slopes: Vectors, curvatures: Vectors, held: Masks, noise: Numbers
) -> Flags:
    """No side can be reversed there. But slopes add up, unless a kink lies between them."""
    apart = jnp.sum(jnp.where(held, slopes, 0), axis=0)
    bends = jnp.sum(jnp.where(held, jnp.sqrt(jnp.abs(curvatures)), 0), axis=0) ** 2
    least = jnp.min(jnp.where(held, jnp.abs(slopes), jnp.inf), axis=0)
    allowed = least / 4 + ZOOM * bends + _NOISE_IN_BEND * noise / ZOOM
    return apart - rise / ZOOM > allowed
