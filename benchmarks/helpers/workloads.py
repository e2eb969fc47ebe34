"""Batches of fits: the work on which schedules and peers are timed."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from grnm_jax.problems import rosenbrock

jax.config.update("jax_enable_x64", True)


@dataclasses.dataclass(frozen=True)
class Workload:
    name: str
    fun: Callable
    """`fun(x, data)`."""
    starts: np.ndarray
    data: np.ndarray
    """One row per run."""

    def head(self, count):
        return dataclasses.replace(self, starts=self.starts[:count], data=self.data[:count])


def _rosenbrock(x, _):
    return rosenbrock(x)


def valley(runs, n=2):
    starts = np.random.default_rng(0).uniform(-2, 2, (runs, n))
    return Workload(f"Rosenbrock, n = {n}", _rosenbrock, starts, np.zeros(runs))


def curve_fit(runs):
    rng, t = np.random.default_rng(1), np.linspace(0, 4, 64)
    size, rate, floor = rng.uniform(0.5, 2, (3, runs, 1))
    data = size * np.exp(-rate * t) + floor + 0.05 * rng.normal(size=(runs, 64))

    def fun(p, y):
        return jnp.sum((p[0] * jnp.exp(-p[1] * t) + p[2] - y) ** 2)

    return Workload("64-point curve fit", fun, np.ones((runs, 3)), data)


def likelihood(runs, rows=200):
    rng = np.random.default_rng(2)
    design = rng.normal(size=(rows, 4))
    logits = rng.normal(size=(runs, 4)) @ design.T / 2
    data = (rng.logistic(size=logits.shape) < logits).astype(float)

    def fun(weights, y):
        logits = design @ weights
        return jnp.sum(jnp.logaddexp(0, logits) - y * logits)

    return Workload(f"Logistic likelihood, {rows} rows", fun, np.full((runs, 4), 0.5), data)


def time_series(runs):
    """ARMA(1, 1) with a mean, by conditional least squares."""
    rng = np.random.default_rng(3)
    shocks, data = rng.normal(size=(runs, 101)), np.zeros((runs, 100))
    for k in range(100):
        data[:, k] = 0.5 * data[:, k - 1] + shocks[:, k + 1] + 0.3 * shocks[:, k]

    def fun(p, y):
        def step(carry, value):
            previous, error, total = carry
            error = value - p[0] - p[1] * previous - p[2] * error
            return (value, error, total + error**2), None

        return jax.lax.scan(step, (y[0], 0 * p[0], 0 * p[0]), y[1:])[0][2]

    return Workload("ARMA under scan", fun, np.full((runs, 3), 0.2), data)


def small_solve(runs):
    def fun(p, y):
        return jnp.sum(jnp.linalg.solve(jnp.eye(3) + jnp.diag(p**2), p - y[:3]) ** 2)

    return dataclasses.replace(curve_fit(runs), name="3×3 linear solve", fun=fun)
