"""Build a first simplex, and measure any simplex.

A simplex is an array of shape `(vertices, n)`. Measures that single out a vertex use the first,
which in `Solution.simplex` is the best. Everything here works under `jit` and `vmap`.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ._geometry import orthogonal as _orthogonal
from ._geometry import vertices as _vertices
from ._types import Scalar, Vector, Vertices

__all__ = [
    "axis",
    "condition",
    "diameter",
    "gradient",
    "nash_size",
    "pfeffer",
    "random_in_bounds",
    "regular",
    "sigma_minus",
    "sigma_plus",
    "volume",
]


def axis(x0: ArrayLike, step: ArrayLike = 1.0) -> Vertices:
    """`x0`, and one vertex a `step` away along each axis. `step` may differ by axis."""
    x = _floats(x0).ravel()
    return _around(x, jnp.diag(_like(x, step)))


def regular(x0: ArrayLike, length: ArrayLike = 1.0) -> Vertices:
    """Spendley's simplex: a vertex at `x0`, and every edge of the same `length`."""
    x = _floats(x0).ravel()
    n = x.size
    shared = (math.sqrt(n + 1) - 1) / (n * math.sqrt(2))
    return _around(x, _like(x, length)[None] * (shared + jnp.eye(n, dtype=x.dtype) / math.sqrt(2)))


def pfeffer(x0: ArrayLike, relative: float = 0.05, at_zero: float = 0.00025) -> Vertices:
    """The simplex of MATLAB and SciPy: each parameter in turn grows by 5%, or leaves zero."""
    x = _floats(x0).ravel()
    return axis(x, jnp.where(x == 0, at_zero, relative * x))


def random_in_bounds(
    x0: ArrayLike, lower: ArrayLike, upper: ArrayLike, *, key: Array, vertices: int | None = None
) -> Vertices:
    """Box's complex: `x0` and points uniform in the box, `vertices` in all (default n + 1)."""
    x = _floats(x0).ravel()
    count = x.size if vertices is None else vertices - 1
    low, high = _like(x, lower)[None], _like(x, upper)[None]
    points = low + jax.random.uniform(key, (count, x.size), x.dtype) * (high - low)
    return jnp.concatenate([x[None], points])


def sigma_plus(simplex: ArrayLike) -> Scalar:
    """σ+: the distance from the first vertex to the farthest."""
    return jnp.max(_vertices.norm(_sides(simplex)))


def sigma_minus(simplex: ArrayLike) -> Scalar:
    """σ−: the distance from the first vertex to the nearest."""
    return jnp.min(_vertices.norm(_sides(simplex)))


def nash_size(simplex: ArrayLike) -> Scalar:
    """The sum of the 1-norm distances from the first vertex to the others."""
    return jnp.sum(jnp.abs(_sides(simplex)))


def diameter(simplex: ArrayLike) -> Scalar:
    """The longest edge."""
    points = _checked(simplex)
    return jnp.max(_vertices.norm(points[:, None] - points[None]))


def volume(simplex: ArrayLike) -> Scalar:
    """The n-dimensional volume, |det(sides)| / n!. Needs n + 1 vertices."""
    _, heights = _orthogonal.orthogonalise(_square_sides(simplex))
    return jnp.prod(heights / jnp.arange(1, heights.size + 1, dtype=heights.dtype))


def condition(simplex: ArrayLike) -> Scalar:
    """The 2-norm condition number of the sides: 1 for equal orthogonal sides, large if flat."""
    return jnp.linalg.cond(_sides(simplex))


def gradient(simplex: ArrayLike, values: ArrayLike) -> Vector:
    """The gradient of the plane through the vertices' `values`. Needs n + 1 vertices."""
    sides = _square_sides(simplex)
    heights = jnp.asarray(values, sides.dtype)
    if heights.shape != (len(sides) + 1,):
        raise ValueError(f"`values` needs one number per vertex, got shape {heights.shape}.")
    return _orthogonal.solve(sides, heights[1:] - heights[0])


def _floats(values: ArrayLike) -> Array:
    array = jnp.asarray(values)
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def _like(x: Vector, values: ArrayLike) -> Vector:
    return jnp.broadcast_to(jnp.asarray(values, x.dtype).ravel(), x.shape)


def _around(x: Vector, sides: Array) -> Vertices:
    return jnp.concatenate([x[None], x[None] + sides])


def _checked(simplex: ArrayLike) -> Vertices:
    points = _floats(simplex)
    if points.ndim != 2 or len(points) < 2:
        raise ValueError(
            f"`simplex` must have shape (vertices, n), got {points.shape}. Use `jax.vmap` to"
            " measure a batch."
        )
    return points


def _sides(simplex: ArrayLike) -> Array:
    return _vertices.sides(_checked(simplex))


def _square_sides(simplex: ArrayLike) -> Array:
    sides = _sides(simplex)
    if sides.shape[0] != sides.shape[1]:
        raise ValueError(
            f"This measure needs n + 1 = {sides.shape[1] + 1} vertices, got {len(sides) + 1}."
        )
    return sides
