"""A finished fit, from which refits start."""

import statistics
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._codes import Scatter
from ..._geometry.precision import FIRST_STEP
from ..._geometry.region import Region
from ..._inputs.functions import Objective
from ..._inputs.options import Request
from ..._types import Basis, Count, Flag, Scalar, Vector
from ..refits import Attempt, Problem


class Fit(eqx.Module):
    problem: Problem
    x: Vector
    """The free parameters."""
    value: Scalar
    errors: Float[Array, " whole"]
    correlation: Basis
    dof: Count | None
    doubt: Count
    """About the errors."""
    is_wanted: Flag
    falls_back: bool = eqx.field(static=True)
    """Whether refits do."""

    @property
    def fun(self) -> Objective:
        return self.problem.fun

    @property
    def request(self) -> Request:
        return self.problem.request

    @property
    def estimates_scatter(self) -> bool:
        loss = self.fun.loss
        return loss is not None and (loss.is_robust or self.problem.scatter == Scatter.ESTIMATED)

    def free_part(self, whole: Vector) -> Vector:
        return self.request.layout.free_part(whole)

    def evaluated(self, function: Any) -> Any:
        return self.problem.evaluated(function, self.x, self.is_wanted)

    @property
    def box(self) -> Region:
        """Its steps suit a start near `x`."""
        request, errors = self.request, self.free_part(self.errors)
        given = jnp.abs(jnp.where(jnp.isnan(request.step), FIRST_STEP * request.x0, request.step))
        least = jnp.finfo(self.x.dtype).eps ** 0.5 * jnp.abs(self.x)
        step = jnp.maximum(jnp.where(errors > 0, errors, given), least)
        return Region(request.lower, request.upper, None, jnp.where(step > 0, step, FIRST_STEP))

    def quantile(self, level: float) -> Scalar:
        """Student's, for so many degrees of freedom. NaN for none."""
        from scipy import special  # Slow to import.

        table = special.stdtrit(np.arange(self.fun.residual_count + 1), (1 + level) / 2)
        return jnp.asarray(table, self.x.dtype)[jnp.maximum(jnp.asarray(self.dof), 0)]

    def attempt(self, x: Vector, wanted: Flag) -> Attempt:
        return Attempt(x, self.box.step, jnp.where(wanted, self.request.max_evals, 0))


def normal_quantile(level: float) -> float:
    return statistics.NormalDist().inv_cdf((1 + level) / 2)
