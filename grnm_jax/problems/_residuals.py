"""Residuals of the least-squares problems of Moré, Garbow and Hillstrom (1981)."""

import math

import jax.numpy as jnp
from jaxtyping import Array

from .._types import Residuals, Vector
from . import _data


def _count(x: Vector, m: int) -> Array:
    """1, 2, ..., m in the dtype of `x`."""
    return jnp.arange(1, m + 1, dtype=x.dtype)


def _observed(x: Vector, values: tuple[float, ...]) -> Array:
    return jnp.asarray(values, x.dtype)


def freudenstein_roth(x: Vector) -> Residuals:
    a, b = x
    return jnp.stack([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


def powell_badly_scaled(x: Vector) -> Residuals:
    return jnp.stack([1e4 * x[0] * x[1] - 1, jnp.exp(-x[0]) + jnp.exp(-x[1]) - 1.0001])


def brown_badly_scaled(x: Vector) -> Residuals:
    return jnp.stack([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2])


def beale(x: Vector) -> Residuals:
    return _observed(x, _data.BEALE_Y) - x[0] * (1 - jnp.stack([x[1], x[1] ** 2, x[1] ** 3]))


def jennrich_sampson(x: Vector) -> Residuals:
    i = _count(x, 10)
    return 2 + 2 * i - jnp.exp(i * x[0]) - jnp.exp(i * x[1])


def helical_valley(x: Vector) -> Residuals:
    turn = jnp.arctan(x[1] / x[0]) / (2 * math.pi)
    turn = jnp.where(x[0] < 0, turn + 0.5, turn)
    return jnp.stack([10 * (x[2] - 10 * turn), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]])


def bard(x: Vector) -> Residuals:
    u = _count(x, 15)
    v = 16 - u
    return _observed(x, _data.BARD_Y) - x[0] - u / (v * x[1] + jnp.minimum(u, v) * x[2])


def gaussian(x: Vector) -> Residuals:
    t = (8 - _count(x, 15)) / 2
    return x[0] * jnp.exp(-x[1] * (t - x[2]) ** 2 / 2) - _observed(x, _data.GAUSSIAN_Y)


def meyer(x: Vector) -> Residuals:
    t = 45 + 5 * _count(x, 16)
    return x[0] * jnp.exp(x[1] / (t + x[2])) - _observed(x, _data.MEYER_Y)


def gulf(x: Vector) -> Residuals:
    t = _count(x, 3) / 100
    y = 25 + (-50 * jnp.log(t)) ** (2 / 3)
    return jnp.exp(-(jnp.abs(y - x[1]) ** x[2]) / x[0]) - t


def box(x: Vector) -> Residuals:
    t = _count(x, 10) / 10
    return jnp.exp(-t * x[0]) - jnp.exp(-t * x[1]) - x[2] * (jnp.exp(-t) - jnp.exp(-10 * t))


def powell_singular(x: Vector) -> Residuals:
    a, b, c, d = x.reshape(-1, 4).T
    return jnp.concatenate(
        [a + 10 * b, math.sqrt(5) * (c - d), (b - 2 * c) ** 2, math.sqrt(10) * (a - d) ** 2]
    )


def wood(x: Vector) -> Residuals:
    a, b, c, d = x
    coupling = [math.sqrt(10) * (b + d - 2), (b - d) / math.sqrt(10)]
    return jnp.stack([10 * (b - a**2), 1 - a, math.sqrt(90) * (d - c**2), 1 - c, *coupling])


def kowalik_osborne(x: Vector) -> Residuals:
    u, y = _observed(x, _data.KOWALIK_OSBORNE_U), _observed(x, _data.KOWALIK_OSBORNE_Y)
    return y - x[0] * (u**2 + u * x[1]) / (u**2 + u * x[2] + x[3])


def brown_dennis(x: Vector) -> Residuals:
    t = _count(x, 20) / 5
    return (x[0] + t * x[1] - jnp.exp(t)) ** 2 + (x[2] + x[3] * jnp.sin(t) - jnp.cos(t)) ** 2


def quadratic(x: Vector) -> Residuals:
    return x


def penalty1(x: Vector) -> Residuals:
    return jnp.append(math.sqrt(1e-5) * (x - 1), jnp.sum(x**2) - 0.25)


def penalty2(x: Vector) -> Residuals:
    i, grown = _count(x, x.size), jnp.exp(x / 10)
    y = jnp.exp(i[1:] / 10) + jnp.exp(i[:-1] / 10)
    small = jnp.concatenate([grown[1:] + grown[:-1] - y, grown[1:] - math.exp(-0.1)])
    ends = jnp.stack([x[0] - 0.2, jnp.sum(i[::-1] * x**2) - 1])
    return jnp.concatenate([ends, math.sqrt(1e-5) * small])


def osborne1(x: Vector) -> Residuals:
    t = 10 * (_count(x, 33) - 1)
    model = x[0] + x[1] * jnp.exp(-t * x[3]) + x[2] * jnp.exp(-t * x[4])
    return _observed(x, _data.OSBORNE1_Y) - model


def osborne2(x: Vector) -> Residuals:
    t = (_count(x, 65) - 1) / 10
    peaks = sum(x[k] * jnp.exp(-((t - x[k + 7]) ** 2) * x[k + 4]) for k in (1, 2, 3))
    return _observed(x, _data.OSBORNE2_Y) - x[0] * jnp.exp(-t * x[4]) - peaks


def brown_almost_linear(x: Vector) -> Residuals:
    return jnp.append(x[:-1] + jnp.sum(x) - (x.size + 1), jnp.prod(x) - 1)


def biggs(x: Vector) -> Residuals:
    t = _count(x, 13) / 10
    y = jnp.exp(-t) - 5 * jnp.exp(-10 * t) + 3 * jnp.exp(-4 * t)
    return x[2] * jnp.exp(-t * x[0]) - x[3] * jnp.exp(-t * x[1]) + x[5] * jnp.exp(-t * x[4]) - y


def variably_dimensioned(x: Vector) -> Residuals:
    weighted = jnp.sum(_count(x, x.size) * (x - 1))
    return jnp.concatenate([x - 1, jnp.stack([weighted, weighted**2])])


def watson(x: Vector) -> Residuals:
    degree = _count(x, x.size)[None] - 1
    powers = (_count(x, 29)[:, None] / 29) ** degree
    value = jnp.sum(powers * x[None], axis=1)
    slope = jnp.sum(powers[:, :-1] * (degree * x[None])[:, 1:], axis=1)
    return jnp.concatenate([slope - value**2 - 1, jnp.stack([x[0], x[1] - x[0] ** 2 - 1])])


def trigonometric(x: Vector) -> Residuals:
    return x.size - jnp.sum(jnp.cos(x)) + _count(x, x.size) * (1 - jnp.cos(x)) - jnp.sin(x)
