"""Objectives outside Table 1 and NIST: more smooth ones, and some with kinks or noise."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from grnm_jax.problems import rosenbrock, table1

from .suites import Case, solved_below


def _squares(residuals):
    return lambda x: jnp.sum(residuals(x) ** 2)


def _mesh(n):
    return np.arange(1, n + 1) / (n + 1)


def _boundary_value(x):
    padded, t = jnp.pad(x, 1), _mesh(x.size)
    return 2 * x - padded[:-2] - padded[2:] + t[0] ** 2 * (x + t + 1) ** 3 / 2


def _integral_equation(x):
    t = _mesh(x.size)
    kernel = np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t))
    return x + t[0] * kernel @ (x + t + 1) ** 3 / 2


def _broyden_tridiagonal(x):
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def _broyden_banded(x):
    offset = np.arange(x.size)[None] - np.arange(x.size)[:, None]
    band = (offset >= -5) & (offset <= 1) & (offset != 0)
    return x * (2 + 5 * x**2) + 1 - band.astype(float) @ (x * (1 + x))


def _linear_full_rank(x):
    return jnp.pad(x, (0, x.size)) - jnp.mean(x) - 1


def _linear_rank_one(x):
    return np.arange(1, 2 * x.size + 1) * (np.arange(1, x.size + 1) @ x) - 1


def _chebyquad(x):
    polynomials = [jnp.ones_like(x), 2 * x - 1]
    for _ in range(x.size - 1):
        polynomials.append(2 * polynomials[1] * polynomials[-1] - polynomials[-2])
    integrals = [0 if i % 2 else -1 / (i**2 - 1) for i in range(1, x.size + 1)]
    return jnp.stack(polynomials[1:]).mean(axis=1) - np.array(integrals)


def held_out():
    """Functions 28 to 33 and 35 of Moré, Garbow and Hillstrom. No setting was chosen on these."""
    cases = []
    for n in (3, 6, 9):
        t, ones, m = _mesh(n), np.ones(n), 2 * n
        for residuals, x0, minimum in [
            (_boundary_value, t * (t - 1), 0),
            (_integral_equation, t * (t - 1), 0),
            (_broyden_tridiagonal, -ones, 0),
            (_broyden_banded, -ones, 0),
            (_linear_full_rank, ones, m - n),
            (_linear_rank_one, ones, m * (m - 1) / (4 * m + 2)),
            (_chebyquad, t, 0),
        ]:
            name = f"{residuals.__name__[1:]} {n}"
            cases.append(Case(name, _squares(residuals), x0, solved_below(minimum)))
    return cases


def _with_starts(functions, depth):
    """Three starts in 2, 4 and 6 dimensions. Solved: within `depth` of the way down to zero."""
    rng, cases = np.random.default_rng(0), []
    for n in (2, 4, 6):
        for name, (fun, clean) in functions.items():
            for x0 in rng.uniform(-2, 2, (3, n)):
                cases.append(Case(f"{name} {n}", fun, x0, depth * float(clean(x0))))
    return cases


def _mixed(x):
    return np.random.default_rng(x.size).normal(size=(2 * x.size, x.size)) @ (x - 0.5)


def non_smooth():
    functions = {
        "sum of absolutes": lambda x: jnp.sum(jnp.abs(_mixed(x))),
        "largest absolute": lambda x: jnp.max(jnp.abs(_mixed(x))),
        "norm": lambda x: jnp.linalg.norm(_mixed(x)),
        "lasso": lambda x: jnp.sum(_mixed(x) ** 2) + jnp.sum(jnp.abs(x - 0.5)),
        "kinked valley": lambda x: jnp.sum(4 * abs(x[1::2] - x[::2] ** 2) + abs(1 - x[::2])),
        "square roots": lambda x: jnp.sum(jnp.abs(x - 0.5) ** 0.5) ** 2,
    }
    return _with_starts({name: (fun, fun) for name, fun in functions.items()}, 1e-4)


def _noise(x):
    """Standard normal noise that depends only on the point."""
    seed = jnp.sum(jax.lax.bitcast_convert_type(x, jnp.uint32).ravel() * np.uint32(2654435761))
    return jax.random.normal(jax.random.key(seed), dtype=x.dtype)


def _noisy(clean, relative, absolute, x):
    return clean(x) * (1 + relative * _noise(x)) + absolute * abs(_noise(x))


def noisy():
    clean = {"bowl": _squares(_mixed), "valley": rosenbrock, "trig": table1()[34].fun}
    functions = {
        f"{name}, noise {relative:g} + {absolute:g}": (
            functools.partial(_noisy, fun, relative, absolute),
            fun,
        )
        for name, fun in clean.items()
        for relative, absolute in [(1e-4, 0), (1e-2, 0), (0, 1e-6)]
    }
    return _with_starts(functions, 1e-4)
