"""Fit Holt's linear trend to twelve US macroeconomic series, and check against statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot
from statsmodels.datasets import macrodata
from statsmodels.tsa.holtwinters import Holt

import grnm_jax as grnm

jax.config.update("jax_enable_x64", True)

table = macrodata.load_pandas().data.drop(columns=["year", "quarter"])
series = table.to_numpy().T


def forecasts(p, y):
    """One step ahead. As in statsmodels, the trend's weight is at most the level's."""
    alpha, beta = p[0], p[0] * p[1]

    def update(state, observed):
        level, trend = state
        error = observed - (level + trend)
        return (level + trend + alpha * error, trend + alpha * beta * error), level + trend

    return jax.lax.scan(update, (y[0], jnp.zeros(())), y)[1]


def squared_error(p, y):
    return jnp.sum((forecasts(p, y) - y) ** 2)


fits = grnm.sweep(squared_error, [0.5, 0.5], (series,), x0_axis=None, args_axes=0, lower=0, upper=1)

ratios = []
for name, y, p, ours in zip(table.columns, series, fits.x, fits.fun, strict=True):
    theirs = Holt(y, initialization_method="known", initial_level=y[0], initial_trend=0).fit().sse
    ratios.append(ours / theirs)
    print(
        f"{name:9} alpha {p[0]:.3f}  beta {p[0] * p[1]:.3f}  error ÷ statsmodels' {ratios[-1]:.5f}"
    )
print(f"largest difference from statsmodels: {np.max(np.abs(np.array(ratios) - 1)):.1e}")

k = list(table.columns).index("infl")
figure, ax = pyplot.subplots(figsize=(7, 3), layout="constrained")
ax.plot(series[k], color="0.7", label="observed")
ax.plot(forecasts(fits.x[k], series[k]), label="one-step forecast")
ax.set(xlabel="quarters since 1959", ylabel="inflation, %")
ax.legend()
figure.savefig("exponential_smoothing.png", dpi=110)
