"""Test functions that are useful on their own."""

import jax.numpy as jnp

from .._types import Scalar, Vector


def rosenbrock(x: Vector) -> Scalar:
    """The extended Rosenbrock function, of an even number of parameters. Zero at all ones."""
    return jnp.sum(100 * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2)


def himmelblau(x: Vector) -> Scalar:
    """Himmelblau's function, with four minima of value zero."""
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def mckinnon(x: Vector, tau: float = 2, theta: float = 6, phi: float = 60) -> Scalar:
    """McKinnon's convex function, on which Nelder-Mead can stall. Least at (0, -0.5)."""
    size = theta * jnp.abs(x[0]) ** tau
    return jnp.where(x[0] <= 0, phi * size, size) + x[1] + x[1] ** 2


def han1(x: Vector) -> Scalar:
    """Han's first example. Nelder-Mead stalls from the simplex (0, -1), (0, 1), (1, 0)."""
    return x[0] ** 2 + x[1] * (x[1] + 2) * (x[1] - 0.5) * (x[1] - 2)


def han2(x: Vector) -> Scalar:
    """Han's second example. From (0, ½), (0, -½), (1, 0), Nelder-Mead flattens to a segment."""
    return x[0] ** 2 + jnp.maximum(jnp.abs(x[1]) - 1, 0)
