"""Small inputs on which simplex codes are known to fail."""

import jax.numpy as jnp
import numpy as np
import pytest

import grnm_jax as grnm
from grnm_jax import Status
from grnm_jax.problems import han1, han2, mckinnon, rosenbrock

from ..helpers import HAN1_SIMPLEX, HAN2_SIMPLEX, MCKINNON_CASES, MCKINNON_SIMPLEX, trial_points

inf = np.inf


def sphere(x):
    return np.sum(x**2)


def indexed_bowl(x):
    return np.sum((x - np.arange(4)) ** 2)


def solve(fun, x0, dtype, **options):
    """By ask/tell, so that one compilation serves many objectives and every call is seen."""
    with np.errstate(all="ignore"):
        points, sol = trial_points(lambda x: dtype(fun(x)), x0, limit=50_000, **options)
    assert points.dtype == sol.x.dtype == sol.fun.dtype == dtype
    assert np.all(points >= np.asarray(options.get("lower", -inf), dtype))
    assert np.all(points <= np.asarray(options.get("upper", inf), dtype))
    return sol


def valley(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def box(lower, upper):
    return dict(lower=lower, upper=upper)


KNOWN_MINIMA = {
    "equal values": (sphere, [1, 1], dict(step=1), [0, 0]),
    "equal values in 1-D": (lambda x: (x**2 - 1) ** 2, 0.5, {}, 1),
    "integer scalar": (lambda x: 1 + x**2, 1, {}, 0),
    "float scalar": (lambda x: 1 + x**2, 1.0, {}, 0),
    "list of one": (lambda x: 1 + x[0] ** 2, [1.0], {}, [0]),
    "flat first simplex": (indexed_bowl, [5, 5, 5, 5], {}, [0, 1, 2, 3]),
    "start at zeros": (indexed_bowl, [0, 0, 0, 0], {}, [0, 1, 2, 3]),
    "tiny start": (lambda x: sphere(x - [3, 4]), [1e-10, 1], {}, [3, 4]),
    "tinier start": (lambda x: sphere(x - [3, 4]), [1e-30, -1e-25], {}, [3, 4]),
    "start on a bound": (lambda x: x**2 - 3, 4, box(0, 4), 0),
    "near a corner": (lambda x: sphere(x - [2, 1]), [2.9, 2.9], box(0, 3), [2, 1]),
    "collapse onto a face": (sphere, [1, 1], box(-0.3, inf) | dict(step=0.7), [0, 0]),
    "minimum on a bound": (valley, [-1.2, 1], box(-inf, [0.5, inf]), [0.5, 0.25]),
    "minimum in a corner": (lambda x: sphere(x - [9, -9]), [1, 1], box(-2, 2), [2, -2]),
    "fixed parameter": (valley, [2, 1], box([2, -inf], [2, inf]), [2, 4]),
    "all fixed": (valley, [2, 1], box([2, 1], [2, 1]), [2, 1]),
    "NaN region": (lambda x: x - np.log(x), 5, dict(step=10), 1),
    "NaN at the start": (lambda x: x - np.log(x), -1, {}, 1),
    "tiny values": (lambda x: 1e-20 * valley(x), [-1.2, 1], {}, [1, 1]),
    "Han 2": (han2, [0, 0], dict(simplex=HAN2_SIMPLEX), None),
}


@pytest.mark.parametrize("name", KNOWN_MINIMA)
def test_finds_the_minimum(name, dtype):
    fun, x0, options, expected = KNOWN_MINIMA[name]
    sol = solve(fun, x0, dtype, **options)
    assert sol.status == Status.CONVERGED
    assert sol.x.shape == np.shape(x0)
    if expected is None:
        assert sol.fun < 1e-9
    else:
        np.testing.assert_allclose(sol.x, expected, atol=1e-6 if dtype is np.float64 else 2e-3)


def test_infinite_wall(dtype):
    sol = solve(lambda x: x.sum() if sphere(x) <= 1 else inf, [0.7, 0.3], dtype)
    assert sol.fun < -1.41
    assert sphere(np.asarray(sol.x)) <= 1


def test_nan_everywhere(dtype):
    sol = solve(lambda x: np.nan, [1, 2], dtype)
    assert (sol.status, sol.success) == (Status.NO_FINITE_VALUE, False)
    assert sol.nfev < 100
    np.testing.assert_array_equal(sol.x, [1, 2])


@pytest.mark.parametrize(
    "fun",
    [np.sum, lambda x: -inf if x[0] < 0 else x[0], lambda x: x[1] ** 2 - np.log1p(abs(x[0]))],
    ids=["linear", "-inf", "logarithmic"],
)
def test_unbounded_below(fun, dtype):
    sol = solve(fun, [1, 2], dtype)
    assert (sol.status, sol.success) == (Status.UNBOUNDED, False)
    assert np.all(np.isfinite(sol.x))


def test_the_result_is_the_best_point_not_the_last(dtype):
    def fun(x):
        return jnp.where((x >= 0) & (x < 1), jnp.asarray(x) ** 6, np.finfo(dtype).max)

    points, sol = trial_points(fun, 0.5)
    assert sol.fun == min(map(fun, points)) == fun(np.asarray(sol.x))


@pytest.mark.slow
@pytest.mark.parametrize("budget", [1, 3, 7])
def test_tiny_budget(budget, dtype):
    points, sol = trial_points(sphere, [-1.0, 2, -3, 4, 5], max_evals=budget)
    assert len(points) == sol.nfev == budget
    assert sol.status == Status.MAX_EVALS
    np.testing.assert_array_equal(sol.x, min(points, key=sphere))


def test_large_offset(dtype):
    sol = solve(lambda x: 1e8 + valley(x), [-1.2, 1], dtype)
    assert sol.status == Status.CONVERGED
    if dtype is np.float64:
        np.testing.assert_allclose(sol.x, 1, atol=1e-3)


def test_mixed_scales(dtype):
    scales = np.array([1e6, 1e-6])
    sol = solve(lambda x: sphere(x / scales - 1), 3 * scales, dtype)
    np.testing.assert_allclose(sol.x, scales, rtol=1e-6 if dtype is np.float64 else 1e-4)


@pytest.mark.parametrize("fun", [lambda x: 1.0, lambda x: sphere(np.floor(x))])
def test_plateaus_stop_by_themselves(fun, dtype):
    sol = solve(fun, [3.3, -2.6], dtype)
    assert sol.status == Status.CONVERGED
    assert sol.nfev < 1000


@pytest.mark.slow
@pytest.mark.parametrize("case", MCKINNON_CASES)
def test_mckinnon(case, dtype):
    sol = grnm.minimize(mckinnon, [0, 0], case, simplex=MCKINNON_SIMPLEX)
    assert sol.success
    assert sol.fun == pytest.approx(-0.25, abs=1e-6)


def test_han1(dtype):
    sol = solve(han1, [0, 0], dtype, simplex=HAN1_SIMPLEX)
    minima = np.polyder(np.poly([0, -2, 0.5, 2]))
    assert np.min(np.abs(np.sort(np.roots(minima))[[0, 2]] - sol.x[1])) < 2e-3
    assert abs(sol.x[0]) < 2e-3


@pytest.mark.slow
def test_an_unreachable_rule_ends_at_the_precision_limit(dtype):
    for rule in (grnm.stop.Tolerance(xatol=1e-30), grnm.stop.Target(-1.0)):
        sol = solve(valley, [-1.2, 1], dtype, stop=rule)
        assert (sol.status, sol.success) == (Status.PRECISION_LIMIT, False)
        np.testing.assert_allclose(sol.x, 1, atol=1e-4)


@pytest.mark.slow
def test_a_small_first_simplex_is_not_taken_for_convergence():
    rule = grnm.stop.Tolerance(xatol=1e-6, fatol=1e-3)
    sol = solve(valley, [-1.2, 1], np.float64, step=1e-8, stop=rule)
    np.testing.assert_allclose(sol.x, 1, atol=1e-4)


@pytest.mark.slow
def test_units_do_not_matter():
    units, start = np.array([2.0**20, 2.0**-30]), np.array([-1.2, 1])
    plain, _ = trial_points(valley, start)
    scaled, _ = trial_points(lambda x: 2.0**-70 * valley(x / units), start * units)
    np.testing.assert_array_equal(scaled / units, plain)


@pytest.mark.slow
@pytest.mark.parametrize("n", [30, 100])
def test_high_dimensions(n):
    sol = grnm.minimize(lambda x: jnp.sum(x**2), jnp.ones(n))
    assert sol.success
    assert sol.fun < 1e-15


@pytest.mark.slow
def test_random_rosenbrock_starts_all_converge(dtype):
    starts = np.random.default_rng(0).uniform(-2, 2, (2048, 4))
    runs = grnm.sweep(rosenbrock, starts)
    assert np.all(runs.success)
    assert np.max(runs.fun) < (1e-10 if dtype is np.float64 else 1e-5)
