"""What BFGS steps save, where they back off, and that they decide nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import lsq_linear

import grnm_jax as grnm
from benchmarks.helpers import rough_cases, suites
from grnm_jax import Status, Step, stop
from grnm_jax.problems import rosenbrock

from .. import stored_runs as stored
from ..helpers import FIXTURES, assert_same_runs, trial_points, uniform_starts

WITHOUT = grnm.GRNM(secant_steps=False)


def least_squares(seed, n=4, spread=10):
    """A matrix whose singular values are this far apart, and a vector beyond its reach."""
    rng = np.random.default_rng(seed)
    left, _, right = np.linalg.svd(rng.normal(size=(3 * n, n)), full_matrices=False)
    matrix = left * np.geomspace(1, spread, n) @ right
    return matrix, matrix @ rng.uniform(-2, 2, n) + 0.01 * rng.normal(size=3 * n)


def residual(x, matrix, vector):
    return ((matrix @ x - vector) ** 2).sum()


def drive(seed, dtype, spread=10, **options):
    data = [part.astype(dtype) for part in least_squares(seed, spread=spread)]
    points, sol = trial_points(lambda x: residual(x, *data), np.full(4, 0.5, dtype), **options)
    return points, sol, [part.astype(float) for part in data]


@pytest.mark.slow
def test_they_reach_faces_and_corners_and_stay_inside(dtype):
    lower, upper = np.array([-1, 0.5, -1, 0.5]), np.array([1, 1, np.inf, 0.5])
    for seed in range(6):
        points, sol, (matrix, vector) = drive(seed, dtype, lower=lower, upper=upper)
        assert np.all((points >= lower) & (points <= upper))
        best = lsq_linear(matrix[:, :3], vector - matrix[:, 3] / 2, (lower[:3], upper[:3]), "bvls")
        assert sol.status == Status.CONVERGED
        assert sol.fun == pytest.approx(2 * best.cost, rel=300 * float(np.finfo(dtype).eps) + 1e-12)
        assert sol.stats.secant_steps > sol.stats.reflections


@pytest.mark.slow
def test_they_save_most_evaluations_and_polls_end_the_run(dtype):
    counts = np.zeros(2)
    for seed in range(6):
        _, sol, data = drive(seed, dtype, history=400)
        _, plain, _ = drive(seed, dtype, history=400, method=WITHOUT)
        counts += [sol.nfev, plain.nfev]
        assert (sol.status, plain.stats.secant_steps) == (Status.CONVERGED, 0)
        assert residual(np.asarray(sol.x, float), *data) <= 1.001 * np.linalg.lstsq(*data)[1]
        steps = sol.history.step[: sol.nit].tolist()
        assert steps[1] == Step.SECANT
        assert steps[-5:] == [Step.POLL] * 5
    assert counts[0] < 0.4 * counts[1]


@pytest.mark.slow
@pytest.mark.parametrize("n", [3, 8, 24])
def test_no_success_is_false_in_a_narrow_valley_in_float32(n):
    problems = [least_squares(seed, n, 10 ** (1 + seed % 3)) for seed in range(600 // n)]
    data = [np.array(part, np.float32) for part in zip(*problems, strict=True)]
    runs = grnm.sweep(residual, np.ones(n, np.float32), tuple(data), x0_axis=None, args_axes=0)
    assert np.mean(runs.success) > 0.9
    for x, success, *own in zip(np.asarray(runs.x, float), runs.success, *data, strict=True):
        own = [part.astype(float) for part in own]
        # Each residual is rounded, which blurs the sum by about this much.
        blur = 4 * np.finfo(np.float32).eps * np.linalg.norm(own[1]) / np.sqrt(residual(x, *own))
        assert not success or residual(x, *own) <= (1.001 + blur) * np.linalg.lstsq(*own)[1]


@pytest.mark.slow
def test_no_bound_hides_the_way_along_a_narrow_valley_in_float32():
    problems = [least_squares(seed, spread=1000) for seed in range(400)]
    data = [np.array(part, np.float32) for part in zip(*problems, strict=True)]
    starts = uniform_starts(400, 4).astype(np.float32)
    runs = grnm.sweep(residual, 0.8 * starts, tuple(data), args_axes=0, lower=-1.6, upper=1.6)
    assert np.mean(runs.success) > 0.9
    for x, success, *own in zip(np.asarray(runs.x, float), runs.success, *data, strict=True):
        own = [part.astype(float) for part in own]
        least = 2 * lsq_linear(*own, (-1.6, 1.6), "bvls").cost
        assert not success or residual(x, *own) <= 1.05 * least


@pytest.mark.slow
def test_steps_that_stop_beside_a_kink_are_no_success_in_float32():
    fits = [rough_cases.fit(kind, 3, seed) for kind in rough_cases.FITS for seed in range(50)]
    starts = uniform_starts(20 * len(fits), 3)
    problems = [fit._replace(x0=x0) for fit, x0 in zip(20 * fits, starts, strict=True)]
    runs, gaps = rough_cases.solve(grnm.GRNM(), problems, "float32")
    assert np.mean(runs.stats.cloud_steps == 0) < 0.01
    assert np.mean(runs.success & (gaps > 1e-3)) < 0.001


@pytest.mark.slow
def test_a_factor_driven_to_zero_from_a_very_high_start_fools_no_check():
    decays = [case for case in suites.table1() if case.name.startswith("Osborne (1)")]
    cases = [case for case in suites.perturbed(decays, 240, seed=5) if case.fun(case.x0) > 1e16]
    results = suites.Solver(cases)(grnm.GRNM(), cases)
    assert suites.solved(cases, results).sum() > 10
    assert not suites.false_successes(cases, results)


@pytest.mark.slow
@pytest.mark.parametrize("workers", [None, 1])
def test_a_valley_between_vast_terms_that_cancel_is_no_minimum(workers):
    """Two terms of 1e12 leave 1. The value falls from here as both rates go up."""
    (case,) = (case for case in suites.table1() if case.name.startswith("Osborne (1)"))
    start = [0.66848, 1.43593419, -1.43593419, -0.085467564, -0.085467564]
    sol = grnm.minimize(jax.jit(case.fun), start, workers=workers, max_evals=3000)
    assert not sol.success or sol.fun < 0.5


@pytest.mark.slow
def test_they_cost_little_at_kinks():
    def fun(x):
        return jnp.sum(jnp.abs(least_squares(0)[0] @ (x - 0.5))) + 1

    runs, plain = (grnm.sweep(fun, uniform_starts(32, 4), method=m) for m in (grnm.GRNM(), WITHOUT))
    assert np.all(runs.success & (runs.fun < 1 + 1e-6))
    assert runs.nfev.sum() < 1.15 * plain.nfev.sum()


@pytest.mark.parametrize("kind", ["noise", "stairs", "wall"])
def test_they_soon_give_up_where_differences_mean_nothing(kind):
    rng = np.random.default_rng(0)
    fun = dict(
        noise=lambda x: x @ x + rng.normal(),
        stairs=lambda x: np.round(x @ x, 1),
        wall=lambda x: x @ x if x[0] >= 2 else np.inf,
    )[kind]
    _, sol = trial_points(fun, [2.0, 1.0], method=grnm.GRNM(fallback=False))
    assert sol.status == Status.UNCERTIFIED and sol.nfev < 300


def test_a_wall_in_the_differences_is_no_arrival():
    _, sol = trial_points(lambda x: np.inf if 2 < x[0] < 2.01 else float(x @ x), [2.0, 1.0])
    assert sol.success and sol.fun < 1e-12


def test_a_budget_may_end_anywhere_in_a_round():
    def fun(x):
        return float(rosenbrock(x))

    points, _ = trial_points(fun, [-1.2, 1.0], limit=20, history=9)
    for budget in range(3, 16):
        _, sol = trial_points(fun, [-1.2, 1.0], max_evals=budget, history=9)
        assert (sol.status, sol.nfev) == (Status.MAX_EVALS, budget)
        assert sol.fun == min(map(fun, points[:budget]))
        np.testing.assert_array_equal(grnm.ask(sol.state.extend(99)), points[budget])


@pytest.mark.slow
def test_the_compiled_loop_stops_where_ask_and_tell_do():
    def fun(x):
        value = rosenbrock(x)
        return jnp.where(value < 2, -jnp.inf, value), x[0]

    start, budgets = np.array([-1.2, 1.0]), np.arange(1, 60)
    runs = jax.vmap(lambda n: grnm.minimize(fun, start, has_aux=True, max_evals=n))(budgets)
    assert set(runs.status.tolist()) == {Status.MAX_EVALS, Status.UNBOUNDED}
    np.testing.assert_array_equal(runs.aux, runs.x[:, 0])
    for k, budget in enumerate(budgets):
        _, sol = trial_points(lambda x: fun(x)[0], start, max_evals=budget)
        assert (runs.status[k], runs.nfev[k], runs.nit[k]) == (sol.status, sol.nfev, sol.nit)
        np.testing.assert_allclose(runs.simplex[k], sol.simplex, atol=1e-4)


@pytest.mark.slow
def test_a_loose_tolerance_cuts_them_short():
    def solve(xatol):
        return grnm.minimize(lambda x: jnp.sum((x - 2) ** 4), [1, 0], stop=stop.Tolerance(xatol))

    loose, tight = solve(1e-2), solve(1e-7)
    assert loose.status == tight.status == Status.CONVERGED
    assert loose.stats.secant_steps < tight.stats.secant_steps


def test_stored_runs_open_whole():
    found = stored.figures(grnm.solution(grnm.load(FIXTURES / "secant_steps" / "default.npz")))
    with np.load(FIXTURES / "secant_steps" / "expected.npz") as file:
        for name in set(file) - {"default/next"}:
            np.testing.assert_array_equal(found[name.removeprefix("default/")], file[name])


@pytest.mark.slow
def test_stored_runs_go_on_where_they_stopped():
    sol = stored.finish_stored(FIXTURES / "secant_steps", "default", stored.drive)
    assert np.all(sol.success)


@pytest.mark.slow
def test_a_saved_run_goes_on_as_if_unbroken(tmp_path):
    first = grnm.minimize(rosenbrock, [-1.2, 1.0], max_evals=40)
    grnm.save(tmp_path / "run", first.state)
    resumed = grnm.resume(rosenbrock, grnm.load(tmp_path / "run"), max_evals=1000)
    assert resumed.stats.secant_steps > first.stats.secant_steps > 0
    assert_same_runs(resumed, grnm.resume(rosenbrock, first.state, max_evals=1000))


@pytest.mark.slow
@pytest.mark.parametrize("method", [WITHOUT, grnm.GRNM.paper(), grnm.GRNM(model_steps=True)])
def test_what_turns_them_off(method):
    assert trial_points(rosenbrock, [-1.2, 1.0], limit=30, method=method)[1].stats.secant_steps == 0


@pytest.mark.slow
def test_a_crawl_is_handed_over_after_a_few_stretches():
    """Two exponentials can cancel ever more closely, along a valley without an end."""
    (case,) = (case for case in suites.table1() if case.name.startswith("Osborne (1)"))
    starts = np.array([moved.x0 for moved in suites.perturbed([case], 40)])
    runs = grnm.sweep(case.fun, starts, method=grnm.GRNM(fallback=False))
    crawls = np.asarray(runs.nfev)[runs.status == Status.UNCERTIFIED]
    stretch = 100 * (5 + 1) ** 2
    assert len(crawls) >= 10 and np.median(crawls) < 4 * stretch
