"""Jobs whose first answer is timed. Run as a script, it does one and prints the seconds.

It imports nothing else of the benchmarks, so that it can also run on an earlier release.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import scipy.optimize
from jax import lax, nn

import grnm_jax as grnm

RNG = np.random.default_rng(0)
T = np.linspace(0, 4, 30)
CURVES = 2 * np.exp(-0.7 * T) + RNG.normal(0, 0.05, (10_000, 30))
START, STARTS = np.array([-1.2, 1.0]), RNG.uniform(-2, 2, (1024, 2))
GARCH_START = np.array([-2, 1.5, -1])
RETURNS, _variance = np.zeros((512, 500)), np.ones(512)
for _day in RETURNS.T:
    _day[:] = np.sqrt(_variance) * RNG.normal(size=512)
    _variance = 0.1 + 0.2 * _day**2 + 0.7 * _variance


def decay(p, t):
    return p[0] * jnp.exp(-p[1] * t)


def garch(p, returns):
    floor, persistence, share = jnp.exp(p[0]), nn.sigmoid(p[1]), nn.sigmoid(p[2])

    def step(variance, value):
        return floor + persistence * (share * value**2 + (1 - share) * variance), variance

    variances = lax.scan(step, jnp.var(returns), returns)[1]
    return jnp.sum(jnp.log(variances) + returns**2 / variances) / 2


def valley(x, _=None):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def worst_error(p, y):
    return jnp.max(jnp.abs(decay(p, T) - y))


def by_ask_and_tell():
    state = grnm.init(START)
    while not state.done:
        state = grnm.tell(state, valley(np.asarray(grnm.ask(state))))
    return grnm.solution(state).x


def under_jit(**settings):
    method = grnm.GRNM(**settings)
    return jax.jit(jax.vmap(lambda x0: grnm.minimize(valley, x0, method=method).x))(STARTS)


def peers_fits():
    def fit(y):
        solver = optx.LevenbergMarquardt(1e-4, 1e-4)
        return optx.least_squares(lambda p, y: decay(p, T) - y, solver, jnp.ones(2), y, throw=False)

    return jax.jit(jax.vmap(lambda y: fit(y).value))(CURVES)


def peers_bfgs(fun, x0, data=None):
    return optx.minimise(fun, optx.BFGS(1e-4, 1e-4), jnp.asarray(x0), data, throw=False).value


_EACH = dict(x0_axis=None, args_axes=0)
JOBS = {
    "decays": lambda: grnm.curve_fit(decay, T, CURVES, np.ones(2), covariance=True).stderr,
    "garch": lambda: grnm.sweep(garch, GARCH_START, (RETURNS,), **_EACH).x,
    "minimize": lambda: grnm.minimize(valley, START).x,
    "ask and tell": by_ask_and_tell,
    "scipy": lambda: scipy.optimize.minimize(valley, START, method=grnm.compat.scipy_method).x,
    "minimax": lambda: grnm.sweep(worst_error, np.ones(2), (CURVES[:256],), **_EACH).x,
    "constraints": lambda: grnm.minimize(valley, START, constraints=lambda x: 1 - x @ x).x,
    "jit": under_jit,
    "jit without fallback": lambda: under_jit(fallback=False),
    "peer's decays": peers_fits,
    "peer's garch": lambda: jax.jit(jax.vmap(lambda y: peers_bfgs(garch, GARCH_START, y)))(RETURNS),
    "peer's solve": lambda: peers_bfgs(valley, START),
}

if __name__ == "__main__":
    jax.jit(jnp.sin)(1.0).block_until_ready()  # Every contender would pay for starting JAX.
    began = time.perf_counter()
    jax.block_until_ready(JOBS[sys.argv[1]]())
    print(time.perf_counter() - began)
