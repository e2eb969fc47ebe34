"""Fit 500 sinusoids of unknown frequency: from one start, and from the best of 256."""

import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import grnm_jax as grnm


def wave(p, t):
    return p["height"] * jnp.sin(p["frequency"] * t + p["phase"])


rng = np.random.default_rng(0)
t, frequencies = np.sort(rng.uniform(0, 10, 100)), rng.uniform(1, 19, 500)
phases = rng.uniform(-np.pi, np.pi, (500, 1))
y = 2 * np.sin(frequencies[:, None] * t + phases) + 0.5 * rng.normal(size=(500, 100))

start = {"height": 1.0, "frequency": 10.0, "phase": 0.0}
box = dict(lower={"frequency": 0.5, "phase": -4}, upper={"frequency": 20, "phase": 4})
single = grnm.curve_fit(wave, t, y, start, **box)
best = grnm.curve_fit(wave, t, y, start, starts=256, **box)
print(best)
print(f"share of frequencies found: {np.mean(abs(best.x['frequency'] - frequencies) < 0.1):.3f}")

figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
slow, fine = frequencies.argmin(), np.linspace(0, 10, 800)
left.plot(t, y[slow], ".", color="0.4")
for fits, label, colour in (single, "one start", "C1"), (best, "256 starts", "C0"):
    left.plot(fine, wave(fits[slow].x, fine), color=colour)
    right.plot(frequencies, fits.x["frequency"], ".", color=colour, markersize=3, label=label)
left.set(xlabel="t", ylabel="y")
right.set(xlabel="true frequency", ylabel="fitted frequency")
right.legend()
figure.savefig("sinusoids.png", dpi=90)
print("wrote sinusoids.png")
