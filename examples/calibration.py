"""Fit a dose-response curve to each of 5,000 noisy experiments, on every core."""

import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import grnm_jax as grnm

log_dose = np.linspace(-3, 3, 24)


def response(p):
    return p["top"] / (1 + jnp.exp(-p["slope"] * (log_dose - p["midpoint"])))


def loss(p, measured):
    """Absolute errors shrug off outliers, and leave no usable gradient at the fit."""
    return jnp.sum(jnp.abs(response(p) - measured))


rng = np.random.default_rng(0)
top, slope, midpoint = rng.uniform([0.8, 1.5, -1], [1.5, 4, 1], (5000, 1, 3)).transpose(2, 0, 1)
curves = response({"top": top, "slope": slope, "midpoint": midpoint})
measured = curves + 0.02 * rng.standard_t(2, curves.shape)

fits = grnm.sweep(
    loss,
    {"top": 1.0, "slope": 2.0, "midpoint": 0.0},
    args=(measured,),
    x0_axis=None,
    args_axes=0,
    lower={"top": 0, "slope": 0, "midpoint": -3},
    upper={"top": 3, "slope": 20, "midpoint": 3},
)
print(fits)
error = np.median(np.abs(fits.x["midpoint"] - midpoint[:, 0]))
print(f"median error of the midpoint: {error:.3f}")

figure, (left, right) = pyplot.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
for k in range(4):
    left.plot(log_dose, measured[k], ".", color=f"C{k}")
    left.plot(log_dose, response({name: fitted[k] for name, fitted in fits.x.items()}))
left.set(xlabel="log dose", ylabel="response", title="Four of the 5,000 fits")
right.plot(midpoint[:, 0], fits.x["midpoint"], ".", markersize=1.5)
right.set(xlabel="true midpoint", ylabel="fitted midpoint", title="All of them")
figure.savefig("calibration.png", dpi=110)
print("wrote calibration.png")
