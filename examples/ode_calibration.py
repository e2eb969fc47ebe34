"""Calibrate an epidemic model, solved by diffrax, to counts with gross outliers."""

import diffrax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import grnm_jax as grnm

days = jnp.arange(60.0)


def infected(rates):
    def sir(t, state, _):
        susceptible, infectious = state
        new_cases = rates["contact"] * susceptible * infectious
        return -new_cases, new_cases - rates["recovery"] * infectious

    term, saved = diffrax.ODETerm(sir), diffrax.SaveAt(ts=days)
    start = (jnp.asarray(0.99), jnp.asarray(0.01))
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 59, 1.0, start, saveat=saved).ys[1]


rng = np.random.default_rng(0)
observed = np.array(infected({"contact": 0.45, "recovery": 0.12})) + 0.005 * rng.normal(size=60)
observed[rng.choice(60, 8, replace=False)] = 0  # Days without a report.

sol = grnm.minimize(
    lambda rates: jnp.sum(jnp.abs(infected(rates) - observed)),
    {"contact": 0.3, "recovery": 0.2},
    lower=0,
    upper=2,
)
print(sol)
print(f"reproduction number: {sol.x['contact'] / sol.x['recovery']:.2f}")

figure, ax = pyplot.subplots(figsize=(6, 3), layout="constrained")
ax.plot(days, observed, ".", label="reported")
ax.plot(days, infected(sol.x), label="least absolute errors")
ax.set(xlabel="day", ylabel="share infected")
ax.legend()
figure.savefig("ode_calibration.png", dpi=110)
