"""The covariance of each curve's parameters within the whole problem.

A point's noise moves its curve's own parameters directly. It also moves the shared ones, and with
them the own parameters of every curve.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._codes import DOUBT_BITS, Doubt, Scatter, Status
from .._geometry.conjugate import mixed, products
from .._geometry.precision import spacing
from .._geometry.runs import diagonal
from .._inputs.options import Driver
from .._solve.result.statistics import Sample, dof
from .._solve.uncertainty.estimate import HIDDEN, Uncertainty, inverse_factor, is_free
from .._trees import first_match
from .._types import Flag, Scalar, Vector
from .differences import differences
from .elimination import eliminated
from .problem import Curve, Problem
from .search import Search

# The doubts of a curve's own fit that leave its slopes sound.
_HARMLESS = np.array([Doubt.NONE, Doubt.ON_BOUND, Doubt.FEW_POINTS], np.int32)


class _Influence(NamedTuple):
    """Of one curve's noise. Each of its w parameters is in its `scale`."""

    scale: Vector
    direct: Float[Array, "w w"]
    """The covariance with the shared parameters held."""
    follows: Float[Array, "w k"]
    crossed: Float[Array, "w k"]
    """The covariance of that direct part with the curve's pull on the shared parameters."""
    pulls: Float[Array, "k k"]
    gram: Float[Array, "k k"]
    is_own: Bool[Array, " w"]
    is_on_bound: Bool[Array, " w"]
    """The parameters that are, or are tied to, an own one and one on a bound."""


def whole_sample(problem: Problem, search: Search, scatter: Scatter) -> Sample:
    """Of the curves that have a fit."""
    best, is_varied = search.best, problem.region.widths > 0
    count = functools.partial(jnp.sum, dtype=jnp.int32)
    points = count(jnp.where(best.counts, jax.vmap(problem.loss.count)(best.fits.residuals), 0))
    shared = count(is_varied[np.array(problem.shared)])
    free = shared + (count(is_varied) - shared) * count(best.counts)
    total = jnp.sum(jnp.where(best.counts, best.fits.fun, 0))
    return Sample(free, points, jnp.int32(scatter), total)


def uncertainty(problem: Problem, search: Search, driver: Driver, is_rough: Flag) -> Uncertainty:
    best, loss, is_absolute = search.best, problem.loss, driver.scatter != Scatter.ESTIMATED
    place, sample = problem.place(best.shared), whole_sample(problem, search, driver.scatter)
    spare = dof(sample).astype(float)
    if loss.is_robust:
        variance = 1 + sample.free / spare
    else:
        variance = 1 if is_absolute else best.total(best.counts).value / spare
    pull = 1 / problem.unit if is_absolute else 1

    found = problem.for_each(
        functools.partial(_influence, problem, place.size, pull), best.x, best.shares.lengths
    )
    gram, pulls = (
        jnp.sum(jnp.where(best.counts, a.T, 0), axis=-1) for a in (found.gram, found.pulls)
    )
    root = inverse_factor(gram, is_free(place.x, place.region))
    inverse = products(root, root)
    of_shared = mixed(inverse, mixed(pulls, inverse))
    doubt = first_match(
        (search.status != int(Status.CONVERGED), Doubt.NO_MINIMUM),
        (is_rough, Doubt.KINK),
        (~jnp.all(lax.is_finite(of_shared)), Doubt.UNRESOLVED),
        ((spare <= 0) & (loss.is_robust or not is_absolute), Doubt.FEW_POINTS),
        default=Doubt.NONE,
    )

    errors = place.size * jnp.sqrt(variance * diagonal(of_shared))
    is_coarse = (errors > 0) & (spacing(place.x, place.region.step) / 2 > HIDDEN * errors)
    rounding = first_match((jnp.any(is_coarse), Doubt.ROUNDING), default=Doubt.NONE)

    is_sound = best.shares.is_sound | ~best.fits.success
    doubts = first_match((is_sound, best.fits._doubt), default=Doubt.UNRESOLVED)

    def of_curve(own: _Influence, own_doubt: Array) -> Uncertainty:
        crossed = products(mixed(own.follows, inverse), own.crossed)
        scaled = own.direct + products(mixed(own.follows, of_shared), own.follows)
        scaled = (scaled + crossed + crossed.T) * jnp.asarray(variance, scaled.dtype)
        kind = own_doubt % 2**DOUBT_BITS & ~int(Doubt.ROUNDING)
        is_sound = jnp.any(kind == _HARMLESS)
        is_on_bound = own.is_on_bound & (driver.covariance != "along_active")
        known = (doubt == int(Doubt.NONE)) & ~is_on_bound & (is_sound | ~own.is_own)
        covariance = scaled * own.scale[:, None] * own.scale[None]
        bound = first_match((jnp.any(is_on_bound), Doubt.ON_BOUND), default=Doubt.NONE)
        return Uncertainty(
            jnp.where(known[:, None] & known[None], covariance, jnp.nan),
            jnp.where(known, own.scale * jnp.sqrt(jnp.maximum(diagonal(scaled), 0)), jnp.nan),
            first_match(
                (doubt != int(Doubt.NONE), doubt),
                (~is_sound, own_doubt),
                default=bound | rounding | (own_doubt & int(Doubt.ROUNDING)),
            ),
        )

    return jax.vmap(of_curve)(found, doubts)


def _influence(
    problem: Problem, size: Vector, pull: Scalar | int, curve: Curve, lengths: Vector
) -> _Influence:
    """`pull`: the deviation of each residual, unless a robust loss gives the pulls."""
    loss, own, shared = problem.loss, np.array(problem.own, int), np.array(problem.shared)
    rows_at = functools.partial(curve.residuals, form=loss.flat)
    rows_at = rows_at if curve.information is None else curve.information.one_at_a_time
    found = differences(rows_at, curve.x, problem.region, curve.data_size, lengths)
    free = is_free(curve.x, problem.region)
    pulls, weights = jnp.full_like(found.centre, pull), None
    if loss.is_robust:
        pulls, weights = loss.pulls_and_weights(found.centre)
        pulls /= problem.unit
    rows, moves, pivots = eliminated(problem, found, free, size, weights)
    rows, moves = rows[:-1], moves[:-1]
    left, pulled = rows[len(own) :], rows * pulls[None]

    whole, slopes = curve.layout.expanded(curve.x), jax.jacfwd(curve.layout.expanded)(curve.x)
    scale = jnp.where(jnp.abs(whole) > 0, jnp.abs(whole), 1)
    moves = products(slopes[:, own], moves) / scale[:, None]
    direct = mixed(moves[:, : len(own)], pulled[: len(own)] / pivots[:, None])
    is_own, is_held = jnp.any(slopes[:, own] != 0, axis=1), ~free
    is_held &= problem.region.widths > 0

    def of_own(matrix: Array) -> Array:
        """A curve that has failed still shows the shared parameters' errors."""
        return jnp.where(is_own[:, None], matrix, 0)

    follows = of_own(moves[:, len(own) :]) + slopes[:, shared] * size[None] / scale[:, None]
    return _Influence(
        scale,
        of_own(of_own(products(direct, direct)).T),
        follows,
        of_own(products(direct, pulled[len(own) :])),
        products(pulled[len(own) :], pulled[len(own) :]),
        products(left, left if weights is None else left * weights[None]),
        is_own,
        jnp.any((slopes != 0) & is_held[None], axis=1),
    )
