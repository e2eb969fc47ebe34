"""A quadratic model around the best point, in coordinates that the simplex makes round."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._trees import replace
from .._types import Basis, Count, Flag, Scalar, Vector, Vertices
from .region import Region
from .vertices import norm, row, with_row

# How much smaller each degree of the Taylor series is expected to be at the trust radius, squared.
_DECAY = 5e-4
_DEGREE = 4
_FARTHEST = 1e4  # In squared units of the distance at which all degrees are equally large.
_MOST_STRETCH = 1.5  # The logarithm of the most that one renewal may stretch an axis.


class Archive(eqx.Module):
    """The latest points with finite values, in a ring."""

    points: Float[Array, "size n"]
    values: Float[Array, " size"]
    count: Count

    @staticmethod
    def empty(size: int, like: Vector) -> "Archive":
        points = jnp.zeros((size, like.size), like.dtype)
        return Archive(points, jnp.full(size, jnp.inf, like.dtype), jnp.int32(0))

    def add(self, x: Vector, value: Scalar) -> "Archive":
        slot, keeps = self.count % len(self.values), jnp.isfinite(value)

        def write(column: Array, new: Array) -> Array:
            return with_row(column, slot, jnp.where(keeps, new, row(column, slot)))

        count = self.count + keeps.astype(jnp.int32)
        return Archive(write(self.points, x), write(self.values, value), count)


class Quadratic(eqx.Module):
    """f(best + u @ basis) ≈ f(best) + gradient · u + u · hessian · u / 2."""

    basis: Basis
    gradient: Vector
    hessian: Basis

    @property
    def is_finite(self) -> Flag:
        return jnp.all(jnp.isfinite(self.gradient)) & jnp.all(jnp.isfinite(self.hessian))

    def coordinates(self, offsets: Float[Array, "k n"]) -> Float[Array, "k n"]:
        units = jnp.max(jnp.abs(self.basis), axis=0, keepdims=True)
        return jnp.linalg.solve((self.basis / units).T, (offsets / units).T).T

    def decrease(self, u: Vector) -> Scalar:
        return -(self.gradient @ u + u @ self.hessian @ u / 2)

    def rebased(self, basis: Basis) -> "Quadratic":
        change = self.coordinates(basis)
        return Quadratic(basis, change @ self.gradient, change @ self.hessian @ change.T)

    def fitted(self, archive: Archive, x: Vector, value: Scalar, radius: Scalar) -> "Quadratic":
        """Interpolate the archive with the least change to the Hessian.

        Cubic and quartic terms take part in the fit and are then dropped. They absorb what a
        quadratic cannot explain, which halves the evaluations against a plain quadratic fit.
        """
        prior = jnp.where(self.is_finite, self.hessian, 0)
        decay = _DECAY / radius**2
        u = self.coordinates(archive.points - x[None])
        reach = decay * jnp.sum(u**2, axis=1)
        usable = jnp.isfinite(archive.values) & (reach > 0) & (reach < _FARTHEST)
        u = jnp.where(usable[:, None], u, 0)
        misfit = jnp.where(usable, archive.values - value - jnp.sum(u @ prior * u, axis=1) / 2, 0)

        products = decay * u @ u.T
        kernel = sum(products**degree for degree in range(1, _DEGREE + 1))
        scale = jnp.where(usable, lax.rsqrt(jnp.diag(kernel)), 0)
        ridge = jnp.where(usable, 30 * len(u) * jnp.finfo(x.dtype).eps, 1).astype(x.dtype)
        system = kernel * scale[:, None] * scale[None] + jnp.diag(ridge)
        weights = decay * scale * jnp.linalg.solve(system, scale * misfit)
        hessian = prior + 2 * decay * (u.T * weights[None]) @ u
        return replace(self, gradient=weights @ u, hessian=hessian)

    def step(self, radius: Scalar, x: Vector, region: Region) -> Vector:
        """The model's minimiser within `radius`, kept on any face that it presses against."""
        size = jnp.maximum(jnp.max(jnp.abs(self.gradient)), jnp.max(jnp.abs(self.hessian)))
        gradient, hessian = self.gradient / size, self.hessian / size
        if region.is_bounded:
            units = norm(self.basis.T)
            normals = self.basis / units[None]
            downhill = x - jnp.sign(jnp.linalg.solve(normals, gradient)) * units
            normals = jnp.where((region.clip(downhill) == x)[None], normals, 0)
            hessian += normals @ normals.T / jnp.finfo(x.dtype).eps ** 0.5
        curvatures, axes = jnp.linalg.eigh(hessian)
        return -axes @ _within_radius(gradient @ axes, curvatures, radius)

    def principal_basis(self) -> Basis:
        """Downhill along the Hessian's axes, stretched half-way to making it round."""
        curvatures, axes = jnp.linalg.eigh(self.hessian)
        precision = jnp.finfo(curvatures.dtype)
        floor = precision.eps * jnp.max(jnp.abs(curvatures)) + precision.tiny
        logs = jnp.log(jnp.maximum(jnp.abs(curvatures), floor))
        stretch = jnp.exp(jnp.clip((jnp.mean(logs) - logs) / 4, -_MOST_STRETCH, _MOST_STRETCH))
        return (axes * jnp.where(self.gradient @ axes > 0, -stretch, stretch)[None]).T @ self.basis


def _within_radius(slopes: Vector, curvatures: Vector, radius: Scalar) -> Vector:
    """Newton's method on the shift that makes `slopes / (curvatures + shift)` fit the radius."""
    curvatures -= jnp.minimum(curvatures[0], 0)
    least = jnp.max(jnp.abs(slopes) / radius - curvatures)  # Any smaller shift is too small.

    def improve(shift: Scalar, _: None) -> tuple[Scalar, None]:
        step = slopes / (curvatures + shift)
        length = norm(step)
        change = (length / radius - 1) / jnp.sum((step / length) ** 2 / (curvatures + shift))
        return shift + jnp.maximum(change, 0), None

    first = jnp.maximum(least, jnp.finfo(slopes.dtype).tiny ** 0.5)
    return slopes / (curvatures + lax.scan(improve, first, length=6)[0])


def simplex_basis(simplex: Vertices, region: Region) -> Basis:
    """A basis in which the simplex is regular, and which spans any axis that it is flat along."""
    offsets = simplex - simplex[:1]
    offsets -= jnp.mean(offsets, axis=0, keepdims=True)
    units = norm(offsets.T)
    thickness = jnp.where(units > 0, jnp.finfo(simplex.dtype).eps, 1).astype(simplex.dtype)
    units = jnp.where(units > 0, units, region.step * jnp.max(units / region.step))[None]
    return jnp.linalg.qr(jnp.concatenate([offsets / units, jnp.diag(thickness)]), mode="r") * units
