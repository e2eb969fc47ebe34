"""Standard functions with many minima (Dixon and Szegő 1978; Rastrigin; Griewank)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_SHEKEL = np.array([
    [4, 4, 4, 4], [1, 1, 1, 1], [8, 8, 8, 8], [6, 6, 6, 6], [3, 7, 3, 7],
    [2, 9, 2, 9], [5, 5, 3, 3], [8, 1, 8, 1], [6, 2, 6, 2], [7, 3.6, 7, 3.6],
])  # fmt: skip
_SHEKEL_WIDTHS = np.array([1, 2, 2, 4, 4, 6, 3, 7, 5, 5]) / 10
_HARTMANN_DEPTHS = np.array([1, 1.2, 3, 3.2])
_HARTMANN_RATES = np.array([
    [10, 3, 17, 3.5, 1.7, 8], [0.05, 10, 17, 0.1, 8, 14],
    [3, 3.5, 1.7, 10, 17, 8], [17, 8, 0.05, 10, 0.1, 14],
])  # fmt: skip
_HARTMANN_CENTRES = 1e-4 * np.array([
    [1312, 1696, 5569, 124, 8283, 5886], [2329, 4135, 8307, 3736, 1004, 9991],
    [2348, 1451, 3522, 2883, 3047, 6650], [4047, 8828, 8732, 5743, 1091, 381],
])  # fmt: skip


def rastrigin(x, xp):
    return xp.sum(x**2 + 10 * (1 - xp.cos(2 * np.pi * x)))


def griewank(x, xp):
    return 1 + xp.sum(x**2) / 4000 - xp.prod(xp.cos(x / np.sqrt(np.arange(1, len(x) + 1))))


def shekel(x, xp):
    return -xp.sum(1 / (xp.sum((x - _SHEKEL) ** 2, axis=1) + _SHEKEL_WIDTHS))


def hartmann(x, xp):
    distances = xp.sum(_HARTMANN_RATES * (x - _HARTMANN_CENTRES) ** 2, axis=1)
    return -xp.sum(_HARTMANN_DEPTHS * xp.exp(-distances))


class Problem(NamedTuple):
    fun: Callable
    n: int
    low: float
    high: float
    least: float

    def trials(self, count):
        """Starts and bounds. Each box is widened at random, so that no minimum is at its centre."""
        rng, size = np.random.default_rng(0), (count, self.n)
        below, above = rng.uniform(0, 0.2 * (self.high - self.low), (2, *size))
        return rng.uniform(self.low, self.high, size), self.low - below, self.high + above


PROBLEMS = {
    **{f"Rastrigin, {n}": Problem(rastrigin, n, -5.12, 5.12, 0) for n in (2, 5, 10)},
    "Shekel, 4": Problem(shekel, 4, 0, 10, -10.53641),
    "Hartmann, 6": Problem(hartmann, 6, 0, 1, -3.32237),
    **{f"Griewank, {n}": Problem(griewank, n, -600, 600, 0) for n in (2, 5, 10)},
}
