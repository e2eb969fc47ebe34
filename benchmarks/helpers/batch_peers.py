"""Other Nelder-Mead codes on a `Workload`. Each returns a function that gives the best values.

Their tolerances are no tighter than they need to match this package's accuracy.
"""

import functools

import jax
import numpy as np
import scipy.optimize


def _vmapped(solve, work):
    compiled = jax.jit(jax.vmap(solve))
    starts, data = jax.device_put((work.starts, work.data))
    return lambda: compiled(starts, data)


def tensorflow_probability(work, fatol=1e-13):
    from tensorflow_probability.substrates import jax as tfp

    def solve(x0, data):
        options = dict(func_tolerance=fatol, position_tolerance=1e-8, max_iterations=20_000)
        result = tfp.optimizer.nelder_mead_minimize(
            lambda x: work.fun(x, data), initial_vertex=x0, **options
        )
        return result.objective_value

    return _vmapped(solve, work)


def optimistix(work):
    import optimistix as optx

    def fun(x, data):
        return work.fun(jax.numpy.stack(x), data)

    def solve(x0, data):
        # Given an array of three or more, optimistix 0.1.0 builds a flat first simplex.
        solver, start = optx.NelderMead(rtol=1e-6, atol=1e-6), tuple(x0)
        return fun(
            optx.minimise(fun, solver, start, data, max_steps=5_000, throw=False).value, data
        )

    return _vmapped(solve, work)


def scipy_rosenbrock(work):
    def fun(x):
        return np.sum(100 * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2)

    options = dict(xatol=1e-6, fatol=1e-12, maxfev=20_000)
    solve = functools.partial(scipy.optimize.minimize, fun, method="Nelder-Mead", options=options)
    return lambda: np.array([solve(x0).fun for x0 in work.starts])


def quantecon_rosenbrock(work):
    return lambda: _quantecon_kernel()(work.starts)


@functools.cache
def _quantecon_kernel():
    from numba import njit, prange
    from quantecon.optimize import nelder_mead

    @njit
    def negated(x):
        total = 0.0
        for i in range(0, len(x), 2):
            total -= 100 * (x[i + 1] - x[i] ** 2) ** 2 + (1 - x[i]) ** 2
        return total

    @njit(parallel=True)
    def solve(starts):
        values = np.empty(len(starts))
        for i in prange(len(starts)):
            # Its x test is on the simplex's volume, which fires far too early above n = 2.
            values[i] = -nelder_mead(
                negated, starts[i], tol_f=1e-14, tol_x=0.0, max_iter=20_000
            ).fun
        return values

    return solve
