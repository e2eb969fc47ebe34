"""The fits that these tests share."""

import jax.numpy as jnp
import numpy as np

T = np.linspace(0.1, 4, 12)
START = {"size": 1.0, "rate": 1.0}


def decay(p, t, xp=jnp):
    return p["size"] * xp.exp(-p["rate"] * t)


def line(p, t):
    return p[0] + p[1] * t


def noisy(curve, noise, *batch, seed=0):
    return curve + noise * np.random.default_rng(seed).normal(size=(*batch, len(curve)))


def decays(*batch, noise=0.1):
    return noisy(2 * np.exp(-0.7 * T), noise, *batch)


def ends(sol, name):
    return jnp.stack([sol.interval.low[name], sol.interval.high[name]], axis=-1)
