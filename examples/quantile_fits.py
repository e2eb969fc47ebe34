"""Growth charts in bulk: five quantile curves for each of 200 data sets, in float32.

The pinball loss is all kinks. Some of the fits are checked against their linear programs.
"""

import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot
from scipy.optimize import linprog

import grnm_jax as grnm

SETS, POINTS, QUANTILES = 200, 150, np.array([0.05, 0.25, 0.5, 0.75, 0.95])

rng = np.random.default_rng(0)
age = np.linspace(0, 1, POINTS)
basis = np.polynomial.chebyshev.chebvander(2 * age - 1, 4)
rate, spread = rng.uniform(2, 5, (SETS, 1)), rng.uniform(0.1, 0.25, (SETS, 1))
weights = (3 + 9 * (1 - np.exp(-rate * age))) * np.exp(spread * rng.normal(size=(SETS, POINTS)))


def pinball(coefficients, weight, quantile):
    residuals = weight - basis @ coefficients
    return jnp.sum(jnp.maximum(quantile * residuals, (quantile - 1) * residuals))


data = np.repeat(weights, len(QUANTILES), axis=0), np.tile(QUANTILES, SETS)
fits = grnm.sweep(pinball, np.zeros(5), data, x0_axis=None, args_axes=0)
print(fits)


def least_loss(weight, quantile):
    costs = np.r_[np.zeros(5), np.repeat([quantile, 1 - quantile], POINTS)]
    bounds = [(None, None)] * 5 + [(0, None)] * (2 * POINTS)
    equations = np.c_[basis, np.eye(POINTS), -np.eye(POINTS)]
    return linprog(costs, A_eq=equations, b_eq=weight, bounds=bounds).fun


checked = np.flatnonzero(fits.success)[:200]
excess = np.asarray(fits.fun)[checked] / [least_loss(data[0][k], data[1][k]) for k in checked] - 1
print(f"Largest excess over the linear program: {excess.max():.1e}")

figure, (*charts, errors) = pyplot.subplots(1, 3, figsize=(10, 3.2), layout="constrained")
curves = (np.asarray(fits.x) @ basis.T).reshape(SETS, len(QUANTILES), POINTS)
for k, ax in enumerate(charts):
    ax.plot(age, weights[k], ".", color="0.7", markersize=4)
    ax.plot(age, curves[k, ::-1].T, label=[f"{quantile:.0%}" for quantile in QUANTILES[::-1]])
    ax.set(xlabel="age", ylabel="weight", title=f"data set {k}")
charts[0].legend(loc="upper left", fontsize="small")
errors.hist(np.maximum(excess, 1e-8), np.geomspace(1e-8, 1e-2, 31))
errors.set(xscale="log", xlabel="loss above the linear program's, relative", ylabel="fits")
figure.savefig("quantile_fits.png", dpi=110)
