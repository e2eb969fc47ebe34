"""All the curves at one value of the shared parameters.

Values are compared curve by curve. In float32, their sum would hide a standard error.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._codes import Status
from .._geometry.conjugate import combined
from .._geometry.precision import default_accuracy
from .._geometry.runs import finite_or
from .._geometry.vertices import norm
from .._solve.solution import Solution
from .._trees import first_match, replace
from .._types import Flag, Scalar, Vector
from .elimination import Share, share_of, value_of
from .problem import Curve, Problem

_DEVIATIONS = 4.0  # Of the rounding in a sum of the curves' changes. A smaller one does not count.


class Point(NamedTuple):
    shared: Vector
    x: Float[Array, "curves whole"]
    shares: Share
    fits: Solution
    """The latest, whose `x` is flat."""
    is_fitted: Bool[Array, " curves"]
    """Whether that is still of this point."""

    @property
    def counts(self) -> Bool[Array, " curves"]:
        return self.shares.value < jnp.inf

    @property
    def is_settled(self) -> Bool[Array, " curves"]:
        """The other curves may drift on from turn to turn, whatever the shared parameters do."""
        is_blurred = self.fits.status == int(Status.PRECISION_LIMIT)
        return self.counts & (self.fits.success | is_blurred)

    @property
    def least_gains(self) -> Float[Array, " curves"]:
        """What each curve's own fit may have left."""
        value = finite_or(self.shares.value, 0)
        return _DEVIATIONS * self.shares.noise + default_accuracy(value.dtype) * value

    @property
    def least_gain(self) -> Scalar:
        """That is worth a step: as for the fit of one curve."""
        mean = self.total(self.counts).value / jnp.maximum(jnp.sum(self.counts), 1)
        return 0.01 * default_accuracy(mean.dtype) * mean

    @property
    def slack(self) -> Scalar:
        """The least change of the sum that counts."""
        noise = norm(jnp.where(self.counts, self.shares.noise, 0))
        return jnp.maximum(_DEVIATIONS * noise, self.least_gain)

    @property
    def variance(self) -> Scalar:
        """Roughly, of a residual. The sum rises by that over a standard error."""
        points = jnp.sum(self.counts) * sum(a[0].size for a in jax.tree.leaves(self.fits.residuals))
        return self.total(self.counts).value / points

    @property
    def is_at_kink(self) -> Flag:
        """A few curves may be blind merely because they are faint."""
        return 2 * self.total(self.counts).is_blind > jnp.sum(self.counts)

    def where(self, chosen: Array, other: "Point", shared: Vector) -> "Point":
        rows = jax.tree.map(lambda a, b: jnp.where(chosen, a.T, b.T).T, self[1:], other[1:])
        return Point(shared, *rows)

    def total(self, chosen: Bool[Array, " curves"]) -> Share:
        return jax.tree.map(lambda a: jnp.sum(jnp.where(chosen, a.T, 0).T, axis=0), self.shares)

    def rise_to(self, other: "Point", chosen: Bool[Array, " curves"]) -> Scalar:
        return jnp.sum(jnp.where(chosen, other.shares.value - self.shares.value, 0))


def blank(problem: Problem, fits: Solution) -> Point:
    shared, count = problem.starts[0, problem.shared_in_whole], len(problem.starts)
    shares = Share.blank(problem.layout.size, len(shared), shared.dtype)
    shares = jax.tree.map(lambda one: lax.broadcast(one, (count,)), shares)
    return Point(
        shared, problem.starts, shares, jax.tree.map(jnp.zeros_like, fits), jnp.zeros(count, bool)
    )


def fitted(problem: Problem, old: Point, shared: Vector, fits: Solution) -> Point:
    """Like `followed`, this leaves the slopes as they were."""
    has_points = jax.vmap(problem.loss.count)(fits.residuals) > 0
    status = first_match(
        ((fits.fun == 0) & ~has_points, Status.TOO_FEW_POINTS), default=fits.status
    )
    fits = replace(fits, status=status, success=fits.success & has_points)
    value = jnp.where(has_points, fits.fun / problem.unit / problem.unit, jnp.inf)
    shares = old.shares._replace(value=value, evaluations=fits.nfev)
    return Point(shared, fits.x, shares, fits, jnp.ones_like(old.is_fitted))


def followed(problem: Problem, old: Point, shared: Vector) -> Point:
    """The own parameters move as the linear model says, unless they are better where they were."""
    positions = np.array(problem.shared)
    step = (shared - old.shared) / problem.place(old.shared).size

    def follow(curve: Curve, share: Share) -> tuple[Vector, Scalar]:
        kept = curve.x.at[positions].set(shared)
        moved = problem.region.clip(kept + share.correction + combined(step, share.follows))
        points = jnp.stack([kept, finite_or(moved, kept)])
        values = lax.map(
            lambda x: value_of(problem, curve.residuals(x, problem.loss.roots)), points
        )
        return curve.layout.expanded(points[jnp.argmin(values)]), jnp.min(values)

    x, values = problem.for_each(follow, old.x, old.shares)
    evaluations = jnp.full_like(old.shares.evaluations, 2)
    shares = old.shares._replace(
        value=jnp.where(old.counts, values, jnp.inf), evaluations=evaluations
    )
    return Point(shared, x, shares, old.fits, ~old.counts)


def linearised(problem: Problem, point: Point) -> Point:
    size, old = problem.place(point.shared).size, point.shares
    new = problem.for_each(functools.partial(share_of, problem, size), point.x, old.lengths)
    value, evaluations = (
        jnp.where(point.counts, new.value, jnp.inf),
        old.evaluations + new.evaluations,
    )
    return point._replace(shares=new._replace(value=value, evaluations=evaluations))
