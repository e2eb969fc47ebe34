"""Fit a decay to every pixel of a 96 × 96 scan, with maps and intervals."""

import jax.numpy as jnp
import numpy as np

import grnm_jax as grnm

echo_times = np.linspace(10, 160, 16)


def signal(p, t):
    return p["amplitude"] * jnp.exp(-t / p["T2"])


# A disc with two inserts, under a coil whose signal fades to the right.
down, across = np.mgrid[-1:1:96j, -1:1:96j]
true_t2 = np.full(down.shape, 70.0)
true_t2[np.hypot(down + 0.3, across + 0.3) < 0.3] = 120
true_t2[np.hypot(down - 0.35, across - 0.25) < 0.25] = 35
truth = {"amplitude": (1 - 0.5 * across)[..., None], "T2": true_t2[..., None]}
scan = signal(truth, echo_times) + 0.02 * np.random.default_rng(0).normal(size=(96, 96, 16))
scan = np.where(np.hypot(down, across)[..., None] < 0.95, scan, np.nan)  # No data outside it.

start = {"amplitude": 1.0, "T2": 50.0}
fits = grnm.curve_fit(signal, echo_times, scan, start, lower=0, intervals=grnm.Profile(of="T2"))
print(fits)
covered = ((fits.interval.low["T2"] < true_t2) & (true_t2 < fits.interval.high["T2"]))[fits.success]
print(f"share of 95% intervals that hold the truth: {covered.mean():.3f}")

grnm.plot.maps(fits).savefig("image_fit.png", dpi=80)
grnm.plot.fit(signal, echo_times, scan, fits, index=(48, 88)).savefig("one_pixel.png", dpi=90)
print("wrote image_fit.png and one_pixel.png")
