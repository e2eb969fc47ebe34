"""A quadratic through a poll along the axes, and the integer points where it is lowest."""

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from ..._geometry.conjugate import mixed, times
from ..._geometry.runs import finite_or
from ..._trees import vary, varying_axes
from ..._types import Basis, Count, Vector
from .stencil import Reading

_BEAM = 128  # The partial points that are kept at each parameter.
_CHILDREN = (0.0, -1.0, 1.0, -2.0, 2.0)


def axis_steps(low: Vector, high: Vector) -> Float[Array, "2 d"]:
    """Given the bounds as offsets. Beside one, both steps go inwards, as far as there is room."""
    first = jnp.where(high >= 1, 1, jnp.where(low <= -1, -1, 0)).astype(low.dtype)
    second = jnp.where((high >= 1) & (low <= -1), -1, 2 * first)
    return jnp.stack([first, jnp.where((second < low) | (second > high), 0, second)])


def lowest_offsets(
    reading: Reading, low: Vector, high: Vector, count: int
) -> Float[Array, "count d"]:
    """The model's least point among the reals guides a beam search among the integers."""
    slopes, hessian = _quadratic(reading, axis_steps(low, high))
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
        least, kept = lax.top_k(-costs.ravel(), max(_BEAM, count))
        return (moves[kept // len(children)].at[:, k].set(change.ravel()[kept]), -least), None

    costs = jnp.full(max(_BEAM, count), jnp.inf, low.dtype).at[0].set(0)
    first = vary((jnp.zeros((len(costs), len(low)), low.dtype), costs), varying_axes(centre))
    (moves, costs), _ = lax.scan(branch, first, lax.iota(jnp.int32, len(low)))
    return jnp.where((costs < jnp.inf)[:, None], jnp.round(centre[None] + moves), 0)[:count]


def _quadratic(reading: Reading, steps: Float[Array, "2 d"]) -> tuple[Vector, Basis]:
    """In the unit of the largest rise, and made convex. What a wall hides counts as zero."""
    (u, v), pairs = steps, reading.pairs
    unit = jnp.max(jnp.abs(finite_or(reading.singles, 0)))
    first, second = reading.singles / unit / steps
    crossed = (pairs[0, 0] - pairs[0, 1]) - (pairs[1, 0] - pairs[1, 1])
    crossed = finite_or(crossed / unit / (u - v)[:, None] / (u - v)[None], 0)
    # Two values fit any curvature. The least that keeps the model convex bounds the search best.
    bends = 2 * (first - second) / (u - v)
    bends = jnp.where(jnp.isfinite(bends), bends, jnp.sum(jnp.abs(crossed), axis=1) / 2)
    slopes = finite_or(finite_or(first - bends * u / 2, second - bends * v / 2), 0)
    values, axes = jnp.linalg.eigh(crossed + jnp.diag(bends))
    least = 10 * len(u) * jnp.finfo(u.dtype).eps * jnp.maximum(jnp.max(jnp.abs(values)), 1e-3)
    return slopes, mixed(axes * jnp.maximum(jnp.abs(values), least)[None], axes.T)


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
