"""Tune a simulator that JAX cannot trace, from four starts at a time, by ask/tell."""

import math

import jax
import numpy as np

import grnm_jax as grnm


def throw(angle, spin):
    """How far a spinning ball flies, by plain Python time steps."""
    x, y, step = 0.0, 1.0, 0.01
    vx, vy = 30 * math.cos(angle), 30 * math.sin(angle)
    while y + step * vy > 0:
        x, y, speed = x + step * vx, y + step * vy, math.hypot(vx, vy)
        drag, lift = (0.01 + 0.01 * spin**2) * speed, 0.008 * spin * speed
        vx, vy = vx - step * (drag * vx + lift * vy), vy - step * (drag * vy - lift * vx + 9.81)
    return x - vx * y / vy


def start(x0):
    rule = grnm.stop.Tolerance(xatol=1e-3)
    method = grnm.GRNM(model_steps=True)
    return grnm.init(x0, method=method, lower=[0.05, -1], upper=[1.4, 1], step=0.1, stop=rule)


state = jax.vmap(start)(np.array([[0.3, -0.5], [0.3, 0.5], [1.1, -0.5], [1.1, 0.5]]))
while not state.done.all():
    trials = zip(grnm.ask(state).tolist(), state.done.tolist(), strict=True)
    state = grnm.tell(state, [math.nan if done else -throw(*x) for x, done in trials])

runs = grnm.solution(state)
print(runs)
angle, spin = runs.x[runs.fun.argmin()]
print(f"angle {math.degrees(angle):.1f}°, spin {spin:.2f}, distance {-runs.fun.min():.2f} m")
print(f"spread between the starts: {np.ptp(runs.fun):.1e}")
