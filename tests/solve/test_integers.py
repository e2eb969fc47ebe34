"""Integer parameters, against enumeration."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import grnm_jax as grnm
from benchmarks.helpers.mixed_integer import Family

from ..helpers import Recorder

NO_FALLBACK = grnm.GRNM(fallback=False)


@pytest.mark.parametrize(
    "family",
    [
        Family(2, 1, -30, 30),
        pytest.param(Family(4, 2, -4, 4, "kinks"), marks=pytest.mark.slow),
        pytest.param(Family(6, 0, -2, 2, "quartic"), marks=pytest.mark.slow),
    ],
    ids=lambda family: family.term,
)
def test_convex_problems(family):
    (x0, *data), (lower, upper) = family.draw(30), family.bounds
    options = dict(lower=lower, upper=upper, integers=range(family.integers), args_axes=0)
    with jax.enable_x64(False):
        runs = grnm.sweep(functools.partial(family.fun, xp=jnp), x0, tuple(data), **options)
    least = [family.least(*case) for case in zip(*data, strict=True)]
    assert runs.success.all() and np.mean(np.isclose(runs.fun, least, rtol=1e-3, atol=1e-5)) > 0.95


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (dict(lower=0.2, upper=0.8), "hold no whole number"),
        (dict(lower=2), "outside the bounds"),
        (dict(integers=["n"]), "no parameter 'n'"),
        (dict(tied={"k": lambda p: p["a"]}), "both `integers` and `tied`"),
        (dict(key=jax.random.key(0)), "noise would decide"),
        (dict(intervals=grnm.Profile()), "them `fixed`"),
    ],
)
def test_bad_input(options, cause):
    with pytest.raises(ValueError, match=cause):
        grnm.minimize(lambda p: p["a"], {"a": 0.5, "k": 0.5}, **dict(integers=["k"]) | options)


@pytest.mark.slow
def test_only_whole_numbers_are_seen_and_the_budget_holds():
    fun = Recorder(lambda x: (x[0] - 7.3) ** 2 + 5 * (x[1] - x[0] / 2) ** 2 + (x[2] + 9) ** 2)
    options = dict(integers=[0, 2], lower=[0, -np.inf, -4.5], upper=[20.9, np.inf, 3.6])
    for budget in (1, 2, 10, 300, 10**6):
        fun.clear()
        sol = grnm.minimize(fun, [20.7, 0, 1.2], max_evals=budget, schedule="serial", **options)
        whole = np.array(fun.points)[:, ::2]
        assert sol.nfev == len(whole) <= budget and sol.success == (budget == 10**6)
        assert whole[0].tolist() == [20, 1] and np.array_equal(whole, whole.round())
        assert whole[:, 0].max() == 20 and whole[:, 1].min() >= -4 and sol.fun == min(fun.values)
    np.testing.assert_allclose(sol.x, [7, 3.5, -4], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("power", [1, 2])
def test_long_distances_and_slanting_valleys_take_few_steps(power, dtype):
    def valley(x, slope, goal):
        return (30 * jnp.abs(x[0] - slope * x[1])) ** power + jnp.abs(x[1] - goal) ** power

    slopes, goals = np.array([0.0, 1, -3, 37]), np.array([1e5, 5e4, -900, 1000])
    options = dict(x0_axis=None, args_axes=0, integers=[0, 1])
    runs = grnm.sweep(valley, [0, 0], (slopes, goals), **options)
    np.testing.assert_array_equal(runs.x, np.stack([slopes * goals, goals], axis=1))
    assert runs.success.all() and runs.nfev.max() < 2000


@pytest.mark.slow
def test_errors_and_derivatives_are_for_the_integers_held():
    def model(p, t):
        return p["size"] * jnp.exp(-t) * t ** p["order"]

    t = np.linspace(0.1, 9, 30)
    y = model(dict(size=0.5, order=3), t) + 0.02 * np.random.default_rng(0).normal(size=30)

    def size(y, order, **options):
        start = dict(size=1.0, order=order)
        sol = grnm.curve_fit(model, t, y, start, covariance=True, method=NO_FALLBACK, **options)
        return sol.x["size"], sol

    free = jax.jit(jax.grad(functools.partial(size, order=8.2, integers=["order"]), has_aux=True))
    (slopes, fit), (known, held) = free(y), jax.grad(size, has_aux=True)(y, 3.0, fixed=["order"])
    assert fit.success and fit.x["order"] == 3 and np.isnan(fit.stderr["order"]) and fit.dof == 28
    np.testing.assert_allclose(fit.stderr["size"], held.stderr["size"], rtol=1e-4)
    np.testing.assert_allclose(slopes, known, rtol=1e-5)


@pytest.mark.slow
def test_constraints_from_an_infeasible_start():
    worth, weights = np.array([3.0, 5, 7]), np.array([2.0, 3, 5])
    options = dict(constraints=lambda k: 23 - k @ weights, equalities=lambda k: k.sum() - 8)
    sol = grnm.minimize(
        lambda k: -jnp.sqrt(k) @ worth, [9, 9, 9], integers=range(3), lower=0, **options
    )
    points = np.array([*itertools.product(range(9), repeat=3)])
    points = points[(points.sum(axis=1) == 8) & (points @ weights <= 23)]
    assert sol.success and sol.x.tolist() == points[np.argmax(points**0.5 @ worth)].tolist()


@pytest.mark.slow
def test_a_neighbour_at_a_kink_is_fitted_by_the_fallback():
    def fun(x):
        return (x[0] - 4.2) ** 2 + 3 * jnp.abs(x[1] - x[0]) + 30 * jnp.abs(x[2] - 2 * x[1])

    sol = grnm.minimize(fun, [0, 1, 1], integers=[0])
    np.testing.assert_allclose(sol.x, [4, 4, 8], atol=1e-5)
    hasty = grnm.minimize(fun, [0, 1, 1], integers=[0], method=NO_FALLBACK)
    assert sol.success and hasty.status == grnm.Status.UNCERTIFIED


@pytest.mark.slow
def test_with_starts_in_a_checkpoint(tmp_path):
    def model(p, t):
        return p["height"] * jnp.sin(p["cycles"] * t)

    t, cycles = np.linspace(0, 2 * np.pi, 200), np.array([3, 17, 40])
    y, start = 2 * np.sin(cycles[:, None] * t), dict(height=1.0, cycles=1.0)
    options = dict(lower={"cycles": 1}, upper={"cycles": 50}, integers="cycles", starts=128)
    saved = grnm.curve_fit(model, t, y, start, checkpoint=tmp_path, gather=False, **options)
    assert saved[:].success.all() and saved[:].x["cycles"].tolist() == cycles.tolist()


@pytest.mark.slow
def test_gains_near_rounding_count_and_an_endless_slope_is_no_success():
    def fun(k, offset, slope, goal):
        return offset + slope * jnp.abs(k - goal)

    data = np.array([[1e4, 0.005, 1000], [2e6, 1, 1000], [0, -1, 0]]).T
    with jax.enable_x64(False):
        runs = grnm.sweep(fun, 0, tuple(data), x0_axis=None, args_axes=0, integers="x")
    assert runs.x[:2].tolist() == [1000] * 2 and runs.nfev.max() < 1000
    assert runs.success.tolist() == [True, True, False]


@pytest.mark.slow
def test_a_neighbour_is_sought_beyond_a_slanting_wall():
    def fun(x):
        return (x[0] - 10) ** 2 - jnp.log(x[1] - x[0]) - jnp.log(x[0] + 1 - x[1])

    options = dict(integers=[0], method=NO_FALLBACK, stop=grnm.stop.Iterations(3))
    sol, cut = (grnm.minimize(fun, [3, 3.5], max_evals=n, **options) for n in (10**5, 100))
    assert sol.x[0] == 10 and sol.success and cut.status == grnm.Status.MAX_EVALS
