"""Derivatives of a solution under constraints: those under bounds, in a reduced space."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._geometry.constraints import ReducedSpace
from .._geometry.precision import STEPS_PER_SIZE, touching
from .._geometry.region import Region
from .._schedules.sharding import within_mesh
from .._traced import Traced, trace
from .._types import Flag, Scalar, Vector
from .derivatives import attach, first_that_works, is_given


@jax.custom_jvp
def attach_within(
    objective: Traced, region: Region, x: Vector, fun: Scalar, success: Flag, is_current: Flag
) -> tuple[Vector, Scalar]:
    """`x` and `fun` unchanged, but differentiable with respect to `objective` and `region`.

    `is_current`: whether the constraints hold the caller's arguments, and not an earlier copy.
    """
    return x, fun


@within_mesh
def _attach_within_jvp(primals: Any, tangents: Any) -> Any:
    results = attach_within(*primals)
    _, fixed_region, x, fun, success, is_current = lax.stop_gradient(primals)
    space = ReducedSpace.at(x, fixed_region)
    active = space.active(x, fixed_region)
    # Where more limits meet than the space has room for, which of them bind can change at once.
    on_bound = fixed_region.near_bound(x, touching(x, fixed_region.step))
    crowded = jnp.any(active & ~space.is_selected) | jnp.any(space.replaced & on_bound)
    usable = success & ~crowded & (is_current | ~jnp.any(active))

    flags = jax.tree.map(is_given, tangents[:2])
    moving, rest = eqx.partition(primals[:2], flags)

    def in_space(moving: Any) -> tuple[Vector, Scalar]:
        objective, region = eqx.combine(moving, rest)
        restored = trace(lambda _, z: objective(space.smooth_restore(z, region))[:1], None, x)
        lower, upper = space.bounds(region)
        upper = jnp.where(space.replaced, space.upper, upper)
        box = Region(lower, upper, None, _longer(space.start, fixed_region.step))
        z, value = attach(restored, box, space.start, fun, usable)
        return space.smooth_restore(z, region), value

    def if_none_is_active(moving: Any) -> tuple[Vector, Scalar]:
        objective, region = eqx.combine(moving, rest)
        box = Region(region.lower, region.upper, None, fixed_region.step)
        return attach(objective, box, x, fun, success & ~jnp.any(active))

    changes = eqx.filter(tangents[:2], flags)
    ways = [lambda f=f: jax.jvp(f, (moving,), (changes,))[1] for f in (in_space, if_none_is_active)]
    return results, first_that_works(ways, results, changes)


def _longer(z: Vector, step: Vector) -> Vector:
    """For the test of a minimum. A constraint blurs a small weight as much as the large ones."""
    return jnp.minimum(STEPS_PER_SIZE * step, 8 * jnp.maximum(jnp.abs(z), step))


attach_within.defjvp(_attach_within_jvp, symbolic_zeros=True)
