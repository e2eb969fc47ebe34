"""Problems with kinks, walls, stairs and narrow valleys, each with an independent least value.

A problem is data, so one compilation serves every problem of a family and a size.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog

import grnm_jax as grnm

# How far above the least value, relatively, a run may end and count as solved.
TOLERANCES = {"float32": 1e-3, "float64": 1e-5}


class Problem(NamedTuple):
    family: tuple[Callable, ...]
    which: int
    """Its objective is `family[which](xp, x, matrix, vector)`, for `xp` NumPy or `jax.numpy`."""
    matrix: np.ndarray
    vector: np.ndarray
    x0: np.ndarray
    least: float

    def value(self, x):
        """In NumPy, with the dtype of `x`."""
        data = (part.astype(x.dtype) for part in (self.matrix, self.vector))
        return float(self.family[self.which](np, x, *data))

    def gap(self, x, value):
        """Recomputed in float64, unless rounding puts `x` across a wall or on another stair."""
        exact = self.value(np.asarray(x, float))
        return (exact if self.family is _FITS else value) / self.least - 1


def _pinball(share, xp, x, design, y):
    residuals = y - design @ x
    return xp.sum(xp.maximum(share * residuals, (share - 1) * residuals))


_QUANTILES = {"Median": 0.5, "0.9 quantile": 0.9}
FITS = {name: functools.partial(_pinball, share) for name, share in _QUANTILES.items()}
FITS["Minimax"] = lambda xp, x, design, y: xp.max(xp.abs(y - design @ x))
_FITS = tuple(FITS.values())


@functools.cache
def fit(kind, n, seed):
    """A regression on correlated columns, with heavy-tailed errors, from zeros."""
    rng, rows = np.random.default_rng([seed, n, 1]), max(80, 5 * n)
    correlations = rng.uniform(0.3, 0.9) ** np.abs(np.subtract.outer(range(n), range(n)))
    design = rng.normal(size=(rows, n)) @ np.linalg.cholesky(correlations).T
    design[:, 0] = 1
    y = design @ rng.normal(0, 2, n) + rng.standard_t(2, rows)
    design, y = (part.astype(np.float32).astype(float) for part in (design, y))
    if kind in _QUANTILES:
        share, slack = _QUANTILES[kind], np.eye(rows)
        costs = np.r_[np.zeros(n), np.repeat([share, 1 - share], rows)]
        bounds = [(None, None)] * n + [(0, None)] * (2 * rows)
        program = linprog(costs, A_eq=np.c_[design, slack, -slack], b_eq=y, bounds=bounds)
    else:
        sides = np.c_[np.r_[design, -design], -np.ones(2 * rows)]
        program = linprog(np.r_[np.zeros(n), 1], sides, np.r_[y, -y], bounds=(None, None))
    return Problem(_FITS, list(FITS).index(kind), design, y, np.zeros(n), program.fun)


# Each is a function of u, a shifted and rotated x. Its least value is 1, by hand.
def _equality(xp, u):
    return xp.sum(u**2) + 100 * xp.abs(u[0] - 1)


def _inequalities(xp, u):
    active = len(u) // 2
    return xp.sum(u**2) / active + 30 * xp.sum(xp.maximum(0, 1 - u[:active]))


def _flat_walls(xp, u):
    active = max(1, len(u) // 4)
    return xp.where(xp.all(u[:active] >= 1), xp.sum(u**2) / active, xp.nan)


def _curved_wall(xp, u):
    return xp.where(xp.sum(u**2) <= 1, 2 + u[0], xp.inf)


def _valley(xp, u):
    return 1 + xp.sum((np.geomspace(0.1, 1000, len(u), dtype=u.dtype) * u) ** 2)


def _stairs(xp, u):
    return 1 + xp.sum(np.geomspace(1, 100, len(u), dtype=u.dtype) * (xp.round(10 * u) / 10) ** 2)


SHAPES = {
    "Penalty for an equality": _equality,
    "Penalties for inequalities": _inequalities,
    "Flat walls of NaN": _flat_walls,
    "A curved wall of inf": _curved_wall,
    "Smooth, condition 1e8": _valley,
}
_NAMED = SHAPES | {"Stairs": _stairs}
_SHAPES = tuple(
    lambda xp, x, rotation, shift, form=form: form(xp, rotation @ (x - shift))
    for form in _NAMED.values()
)


def rotation(rng, n):
    return np.linalg.qr(rng.normal(size=(n, n)))[0]


def shape(kind, n, seed):
    """From a random start, inside any wall."""
    rng = np.random.default_rng([seed, n, 2])
    turn, (shift, u) = rotation(rng, n), rng.uniform(-2, 2, (2, n))
    u = {_flat_walls: 1.5 + np.abs(u), _curved_wall: u / (2.1 * n**0.5)}.get(_NAMED[kind], u)
    return Problem(_SHAPES, list(_NAMED).index(kind), turn, shift, shift + u @ turn, 1.0)


def solve(method, problems, dtype):
    """The runs, and how far above its least value each ended. For one family and size."""
    columns = zip(*((p.which, p.matrix, p.vector, p.x0) for p in problems), strict=True)
    which, *data = map(np.array, columns)
    runs = jax.device_get(
        _solve(problems[0].family, method, which, *(a.astype(dtype) for a in data))
    )
    return runs, np.array([p.gap(*end) for p, *end in zip(problems, runs.x, runs.fun, strict=True)])


@eqx.filter_jit
def _solve(family, method, *batch):
    def one(which, matrix, vector, x0):
        forms = [functools.partial(form, jnp) for form in family]
        return grnm.minimize(
            lambda x: jax.lax.switch(which, forms, x, matrix, vector),
            x0,
            method=method,
            schedule="serial",
        )

    return jax.vmap(one)(*batch)
