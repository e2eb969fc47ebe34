"""Bootstrap intervals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import grnm_jax as grnm
from grnm_jax._solve.intervals.poisson import poisson

from .fits import START, T, decay, decays, ends, line, noisy

NO_FALLBACK = grnm.GRNM(fallback=False)


def covered(fits, truth):
    truth = np.array(truth)
    return np.mean((fits.interval.low <= truth) & (truth <= fits.interval.high), axis=0)


def test_a_line_gets_students_intervals():
    y = noisy(1 + 2 * T, 0.3, 3)
    y[1, ::3] = y[2, 2:] = np.nan
    fits = grnm.curve_fit(
        line, T, y, [1, 1], intervals=grnm.Bootstrap(0.8, 4000), method=NO_FALLBACK
    )
    reach = (stats.t.ppf(0.9, fits.dof)[:, None] * fits.stderr)[:2]
    np.testing.assert_allclose((fits.interval.high - fits.x)[:2], reach, rtol=0.08)
    np.testing.assert_allclose((fits.x - fits.interval.low)[:2], reach, rtol=0.08)
    assert np.isnan(fits.interval.low[2]).all() and "No intervals" in fits.message[2]


@pytest.mark.parametrize("mean", [0.0, 0.02, 3.0, 29.9, 30.0, 1e6])
def test_the_draws_are_poissons(mean):
    draws = np.asarray(poisson(jax.random.key(0), jnp.float32([mean, 5]), 100_000))[:, 0]
    counts, repeats = np.unique(draws, return_counts=True)
    assert np.abs(np.cumsum(repeats) / len(draws) - stats.poisson.cdf(counts, mean)).max() < 0.005


def test_too_few_samples_bring_a_warning():
    with pytest.warns(UserWarning, match="at least 40"), pytest.raises(TypeError):
        grnm.curve_fit(decay, T, decays(), START, intervals=grnm.Bootstrap(samples=20), method=1)


@pytest.mark.slow
def test_the_draws_follow_the_seed_and_the_curve_alone(tmp_path):
    def rates(y, seed=1, **options):
        intervals = grnm.Bootstrap(samples=100, seed=seed)
        options |= dict(sigma=0.1 + T / 30, method=NO_FALLBACK, intervals=intervals)
        return ends(grnm.curve_fit(decay, T, y, START, **options), "rate")

    y = decays(7)
    whole = rates(y)
    np.testing.assert_array_equal(rates(y[::-1]), whole[::-1])
    for other in (rates(y, chunk_size=2, checkpoint=tmp_path), jax.jit(rates)(y)):
        np.testing.assert_allclose(other, whole, rtol=1e-6)
    np.testing.assert_allclose(rates(y[4]), whole[4], rtol=1e-6)
    np.testing.assert_allclose(ends(grnm.open_sweep(tmp_path)[:], "rate"), whole, rtol=1e-6)
    assert np.abs(rates(y, seed=2) - whole).min() > 1e-5
    with pytest.raises(ValueError, match="different `intervals`"):
        rates(y, seed=2, chunk_size=2, checkpoint=tmp_path)


@pytest.mark.slow
def test_few_counts_are_covered(dtype):
    y = np.random.default_rng(0).poisson(2 + T, (600, 12)).astype(np.uint8)
    options = dict(likelihood="poisson", lower=0, method=NO_FALLBACK)
    fits = grnm.curve_fit(line, T, y, [1, 1], intervals=grnm.Bootstrap(0.9, 100), **options)
    np.testing.assert_allclose(covered(fits, [2, 1]), 0.9, atol=0.04)


@pytest.mark.slow
def test_outliers_hardly_widen_a_robust_fit(dtype):
    t = np.linspace(-1, 1, 60)
    y = noisy(1 + 2 * t, 0.1, 300)
    y += np.random.default_rng(1).choice([-50, 0, 50], y.shape, p=[0.04, 0.92, 0.04])
    options = dict(loss="huber", scale=0.1, intervals=grnm.Bootstrap(0.9, 100))
    fits = grnm.curve_fit(line, t, y, [0, 0], **options)
    np.testing.assert_allclose(covered(fits, [1, 2]), 0.9, atol=0.05)
    assert np.median(fits.interval.high - fits.interval.low) < 0.1


@pytest.mark.slow
def test_a_kink_needs_the_fallback_and_failures_are_counted():
    def hinge(p, t):
        return p[0] * jnp.maximum(t - p[1], 0)

    t = np.arange(10.0)
    y, intervals = noisy(hinge([1, 4], t), 0.4, 100), grnm.Bootstrap(0.9, 100)
    fits = grnm.curve_fit(hinge, t, y, [1, 3.5], intervals=intervals)
    failed, fits = fits.interval.failed.sum(), fits[fits.success]
    assert covered(fits, [1, 4]).min() > 0.8
    at_kinks = fits[np.isnan(fits.stderr[:, 0])]
    assert len(at_kinks) > 4 and np.isfinite(at_kinks.interval.low).mean() > 0.8

    hasty = grnm.curve_fit(hinge, t, y, [1, 3.5], intervals=intervals, method=NO_FALLBACK)
    hasty = hasty[hasty.success]
    assert hasty.interval.failed.sum() > 5 * failed
    is_lost = np.asarray(hasty.interval.failed > 5)
    np.testing.assert_array_equal(np.isnan(hasty.interval.low[:, 0]), is_lost)
    assert is_lost.any() and "too many samples" in repr(hasty[is_lost][0])


@pytest.mark.slow
def test_complex_correlated_and_tied():
    def model(p, t):
        return p["a"] + 1j * p["b"] * t

    y = noisy(1 + 0 * T, 0.1) + 1j * noisy(2 * T, 0.1, seed=1)
    options = dict(noise_covariance=0.5 ** np.abs(T - T[:, None]), tied={"c": lambda p: -p["b"]})
    start, intervals = dict.fromkeys("abc", 1.0), grnm.Bootstrap(samples=2000)
    sol = grnm.curve_fit(model, T, y, start, intervals=intervals, **options)
    for name in "abc":
        reach = stats.t.ppf(0.975, 22) * sol.stderr[name]
        np.testing.assert_allclose(ends(sol, name) - sol.x[name], [-reach, reach], rtol=0.1)


@pytest.mark.slow
def test_memory_does_not_grow_with_curves_times_samples():
    def temporary_bytes(curves):
        options = dict(intervals=grnm.Bootstrap(samples=2000), method=NO_FALLBACK)
        solve = jax.jit(lambda y: grnm.curve_fit(line, T, y, [1, 1], **options).interval)
        return solve.lower(np.zeros((curves, 12))).compile().memory_analysis().temp_size_in_bytes

    assert temporary_bytes(1010) - temporary_bytes(10) < 1000 * 2000


@pytest.mark.slow
def test_refits_that_cannot_move_give_no_interval():
    options = dict(intervals=grnm.Bootstrap(samples=50), method=NO_FALLBACK)
    idle = grnm.curve_fit(lambda p, t: p[0] * t + 0 * p[1], T, noisy(T, 0.1), [1, 5], **options)
    assert np.isnan(idle.interval.low).all() and "cannot determine" in idle.message
    options |= dict(likelihood="poisson", lower=0)
    empty = grnm.curve_fit(lambda p, t: p * t, T, 0 * T, 1.0, **options)
    assert empty.success and np.isnan(empty.interval.high) and "Use Profile" in empty.message
