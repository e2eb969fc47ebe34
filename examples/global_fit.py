"""Separate two overlapping lines in 200 noisy spectra, by giving all of them the same lines."""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import grnm_jax as grnm

wavelengths, times = np.linspace(480, 560, 80), np.linspace(0, 10, 200)


def line(p, x):
    return p["height"] * jnp.exp(-(((x - p["centre"]) / p["width"]) ** 2) / 2)


def spectrum(p, x):
    return line(p["reactant"], x) + line(p["product"], x)


left = np.exp(-0.3 * times)[:, None]
truth = {
    "reactant": {"height": left, "centre": 512.0, "width": 9.0},
    "product": {"height": 1 - left, "centre": 526.0, "width": 9.0},
}
noise = 0.1 * np.random.default_rng(0).normal(size=(len(times), len(wavelengths)))
spectra = spectrum(truth, wavelengths) + noise

start = {
    "reactant": {"height": 0.5, "centre": 505.0, "width": 12.0},
    "product": {"height": 0.5, "centre": 535.0, "width": 12.0},
}
shared = ["reactant.centre", "reactant.width", "product.centre"]
tied = {"product.width": lambda p: p["reactant"]["width"]}
fits = grnm.curve_fit(
    spectrum, wavelengths, spectra, start, shared=shared, tied=tied, covariance=True
)
print(fits)
print(f"splitting: {fits.x['product']['centre'][0] - fits.x['reactant']['centre'][0]:.2f} nm")

figure, (one, series) = pyplot.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
one.plot(wavelengths, spectra[50], ".", color="0.4")
fitted = jax.tree.map(lambda values: values[50], fits.x)
one.plot(wavelengths, spectrum(fitted, wavelengths), color="black", label="fit")
for name in start:
    one.plot(wavelengths, line(fitted[name], wavelengths), label=name)
    height, error = fits.x[name]["height"], fits.stderr[name]["height"]
    series.fill_between(times, height - 2 * error, height + 2 * error, alpha=0.5, linewidth=0)
    series.plot(times, truth[name]["height"], color="black", linewidth=0.8)
one.set(xlabel="wavelength, nm", title=f"The spectrum at {times[50]:.1f} s")
one.legend()
series.set(xlabel="time, s", title="Heights ± 2 errors, and the truth")
figure.savefig("global_fit.png", dpi=110)
print("wrote global_fit.png")
