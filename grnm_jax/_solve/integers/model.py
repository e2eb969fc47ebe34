"""A quadratic through the lowest points so far, and the integer points where it is lowest."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Bool, Float

from ..._geometry.conjugate import mixed, times
from ..._geometry.runs import finite_or
from ..._trees import vary, varying_axes
from ..._types import Basis, Count, Vector

_BEAM = 8  # The partial points that are kept at each parameter, for each point that is wanted.
_CHILDREN = (0.0, -1.0, 1.0, -2.0, 2.0)


class Points(NamedTuple):
    at: Float[Array, "points d"]
    values: Float[Array, " points"]
    """inf for a row that is empty."""

    def joined(self, other: "Points") -> "Points":
        """Without the other's repeats."""
        values = jnp.where(self.holds(other.at), jnp.inf, other.values)
        return Points(jnp.concatenate([self.at, other.at]), jnp.concatenate([self.values, values]))

    def lowest(self, count: int) -> "Points":
        kept = lax.top_k(-self.values, count)[1]
        return Points(self.at[kept], self.values[kept])

    def holds(self, points: Float[Array, "others d"]) -> Bool[Array, " others"]:
        is_same = jnp.all(points[:, None] == self.at[None], axis=-1)
        return jnp.any(is_same & (self.values < jnp.inf)[None], axis=1)


def trials(known: Points, low: Vector, high: Vector, count: int) -> Points:
    """New points, with the model's values. All is relative to the best point and its value."""
    unit = jnp.sort(jnp.where(known.values > 0, known.values, jnp.inf))[len(low) - 1]
    unit = jnp.where(unit < jnp.inf, unit, 1)
    slopes, hessian = _quadratic(known._replace(values=known.values / unit), low, high)
    at = _beam(slopes, hessian, low, high, _BEAM * count)
    values = jnp.sum(at * (slopes[None] + mixed(at, hessian) / 2), axis=1)
    is_new = ~known.holds(at) & jnp.any(at != 0, axis=1)
    return Points(at, jnp.where(is_new, finite_or(unit * values, jnp.inf), jnp.inf)).lowest(count)


def _quadratic(known: Points, low: Vector, high: Vector) -> tuple[Vector, Basis]:
    """By least squares on the relative errors, since only low values matter. It is made convex."""
    (i, j), d, eps = np.triu_indices(len(low)), len(low), jnp.finfo(low.dtype).eps
    at, is_known, has_bend = known.at, known.values < jnp.inf, high - low > 1
    products = jnp.where(((i != j) | has_bend[i])[None], at[:, i] * at[:, j], 0)
    rows = jnp.concatenate([at, products, known.values[:, None]], axis=1)
    rows = jnp.where(is_known[:, None], rows / (1 + jnp.abs(known.values))[:, None], 0)
    sizes = jnp.max(jnp.abs(rows), axis=0)
    sizes = jnp.where(sizes > 0, sizes, 1)
    ridge = 10 * eps * jnp.eye(len(sizes) - 1, len(sizes), dtype=rows.dtype)
    factor = jnp.linalg.qr(jnp.concatenate([rows / sizes[None], ridge]), mode="r")
    terms = solve_triangular(factor[:-1, :-1], factor[:-1, -1]) * sizes[-1] / sizes[:-1]
    half = jnp.zeros((d, d), low.dtype).at[i, j].set(terms[d:])
    # Two values fit any curvature, so it is chosen to keep the model convex.
    bends = jnp.where(has_bend, 0, jnp.sum(jnp.abs(half + half.T), axis=1))
    values, axes = jnp.linalg.eigh(half + half.T + jnp.diag(bends))
    least = 10 * d * eps * jnp.maximum(jnp.max(jnp.abs(values)), eps)
    hessian = mixed(axes * jnp.maximum(jnp.abs(values), least)[None], axes.T)
    return terms[:d] - bends * (low + high) / 2, hessian


def _beam(
    slopes: Vector, hessian: Basis, low: Vector, high: Vector, width: int
) -> Float[Array, "width d"]:
    """The model's least point among the reals guides a beam search among the integers."""
    centre = _relaxed(slopes, hessian, low, high)
    pulls, factor = slopes + times(hessian, centre), jnp.linalg.cholesky(hessian[::-1, ::-1])
    rows = factor.T[::-1, ::-1]  # Row k reads no parameter after the k-th.
    children = jnp.asarray(_CHILDREN, low.dtype)

    def branch(beam: tuple[Array, Array], k: Count) -> tuple[tuple[Array, Array], None]:
        moves, costs = beam
        own, known = rows[k, k], times(moves, rows[k])
        best = jnp.round(jnp.clip(centre[k] - (known + pulls[k] / own) / own, low[k], high[k]))
        values = best[:, None] + children[None]
        change = values - centre[k]
        costs = costs[:, None] + (known[:, None] + own * change) ** 2 / 2 + pulls[k] * change
        costs = jnp.where((values >= low[k]) & (values <= high[k]), costs, jnp.inf)
        least, kept = lax.top_k(-costs.ravel(), width)
        return (moves[kept // len(children)].at[:, k].set(change.ravel()[kept]), -least), None

    costs = jnp.full(width, jnp.inf, low.dtype).at[0].set(0)
    first = vary((jnp.zeros((width, len(low)), low.dtype), costs), varying_axes(centre))
    (moves, costs), _ = lax.scan(branch, first, lax.iota(jnp.int32, len(low)))
    return jnp.where((costs < jnp.inf)[:, None], jnp.round(centre[None] + moves), 0)


def _relaxed(slopes: Vector, hessian: Basis, low: Vector, high: Vector) -> Vector:
    """The least point in the box, by Newton steps that each end at the first bound."""
    identity = jnp.eye(len(low), dtype=low.dtype)

    def step(old: tuple[Vector, Array], _: None) -> tuple[tuple[Vector, Array], None]:
        x, is_held = old
        matrix = jnp.where(is_held[:, None] | is_held[None], identity, hessian)
        pulls = jnp.where(is_held, 0, slopes + times(hessian, x))
        way = -cho_solve((jnp.linalg.cholesky(matrix), True), pulls)
        ends = jnp.where(way > 0, high, low)
        rooms = jnp.where(way == 0, jnp.inf, (ends - x) / way)
        share = jnp.minimum(jnp.min(rooms), 1)
        x = jnp.where(rooms <= share, ends, x + share * way)
        pulls = slopes + times(hessian, x)
        is_pressed = ((x <= low) & (pulls >= 0)) | ((x >= high) & (pulls <= 0))
        return (x, jnp.where(share < 1, is_held | (rooms <= share), is_pressed)), None

    zero = 0 * slopes
    return lax.scan(step, (zero, zero > 0), length=2 * len(low) + 1)[0][0]
