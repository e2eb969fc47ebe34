"""`curve_fit`: the shapes that it takes, the points that it leaves out, and its plot."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from matplotlib import pyplot

import grnm_jax as grnm
from benchmarks.helpers import nist_data, nist_fits
from grnm_jax import Status
from grnm_jax._inputs.curves import read_curves

T, START = np.linspace(0, 4, 10), np.array([1.0, 1.0])
RNG = np.random.default_rng(0)
Y = RNG.uniform(1, 3, (3, 4, 1)) * np.exp(-0.7 * T) + 0.02 * RNG.normal(size=(3, 4, 10))
SIGMA = RNG.uniform(0.01, 0.04, Y.shape)
QUICK = dict(method=grnm.NelderMead(), covariance=True)  # It compiles sooner.


def decay(p, t):
    return p[0] * jnp.exp(-p[1] * t)


def scipys(t, y, sigma=None, **options):
    def model(t, size, rate):
        return size * np.exp(-rate * t)

    keep = np.isfinite(t + y + (0 if sigma is None else sigma))
    sigma = None if sigma is None else sigma[keep]
    return scipy.optimize.curve_fit(model, t[keep], y[keep], START, sigma, **options)


@pytest.mark.parametrize(
    ("x", "p0", "sigma", "axes"),
    [
        (T, START, None, (None, None, None)),
        (T + 0 * Y, START + 0 * Y[..., :2], SIGMA, (0, 0, 0)),
        (T + 0 * Y[:, :1], START, SIGMA[0, 0], (0, None, None)),
        (np.stack([T, T]), START, 0.1, (None, None, None)),
        ((T, Y[..., 0]), {0: Y[..., 0], 1: 1.0}, Y[..., 0] ** 2, ((None, 0), {0: 0, 1: None}, 0)),
    ],
)
def test_which_inputs_are_per_curve(x, p0, sigma, axes):
    curves = read_curves(lambda p, x: p[0] * T, x, Y, p0, sigma)
    assert curves.shape == (3, 4)
    assert (curves.axes[0], curves.p0_axes, curves.axes[2]) == axes


def test_as_many_curves_as_parameters_or_points_share_them():
    assert read_curves(decay, T, Y[0, :2], START, None).p0_axes is None
    assert read_curves(decay, T[:4], Y[0, :, :4], START, None).axes[0] is None
    assert read_curves(lambda p, t: p * t, T, Y[0, :2], START, None).p0_axes == 0


def test_as_many_curves_as_predictors_share_them_and_their_gaps():
    x = np.stack([T, np.where(T > 3.9, np.nan, T)])
    curves = read_curves(lambda p, x: p * x[0] * x[1], x, Y[0, :2], 1.0, None)
    assert curves.axes[0] is None and np.isnan(curves.args[1][:, -1]).all()
    curves = read_curves(lambda p, x: p * x, x, Y[0, :2], 1.0, None)
    assert curves.axes[0] == 0 and np.isnan(curves.args[1][:, -1]).tolist() == [False, True]


def test_a_start_that_could_be_shared_or_not_is_refused():
    def polynomial(p, t):
        return jnp.sum(p * t[:, None] ** jnp.arange(3), axis=-1)

    with pytest.raises(ValueError, match="one start for all or one for each"):
        read_curves(polynomial, T, Y[0, :3], np.ones(3), None)
    assert read_curves(polynomial, T, Y[0, :3], np.ones((3, 3)), None).p0_axes == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(x=T[1:]), r"shape \(9,\).*shape \(10,\)"),
        (dict(x=np.ones((4, 3, 10))), r"shape \(4, 3, 10\).*shape \(10,\)"),
        (dict(sigma=T[1:]), r"shape \(9,\).*shape \(3, 4, 10\)"),
        (dict(p0=np.ones((4, 3, 2))), r"\(4, 3, 2\).*\(3, 4, 10\)"),
        (dict(sigma=-1.0), "positive"),
        (dict(y=1.0), "last axis"),
        (dict(y=Y[0, 0, :, None]), "last axis"),
        (dict(y=1e-160 * Y), "squares would vanish"),
        (dict(y=np.ones((10, 10)), sigma=1 + T), r"sigma\[None\]"),
        (dict(y=1j * Y), "complex"),
        (dict(model=None), "must be a function"),
        (dict(model=lambda t, a, b: t), "written for SciPy"),
        (dict(args=(1,)), "takes no `args`"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        grnm.curve_fit(**dict(model=decay, x=T, y=Y, p0=START) | changes)


def test_an_image_with_gaps_matches_scipy_and_resumes(tmp_path):
    x, y, sigma = T + 0 * Y, np.ma.array(Y, copy=True), SIGMA.copy()
    x[0, 1, 3], y[0, 2, :2], sigma[0, 3, 5] = np.nan, np.nan, np.nan
    y[1, 0, 7:], y[2, 0], y[2, 1, 1:], y[2, 2, 2:] = [np.ma.masked] * 4
    options = dict(sigma=sigma, covariance=True, checkpoint=tmp_path, chunk_size=5)
    with jax.enable_x64(False):
        fits = grnm.curve_fit(decay, x, y, START, **options)
        (tmp_path / "chunk-0000000005.npz").unlink()
        again = grnm.curve_fit(decay, x, y, START, **options)
    jax.tree.map(np.testing.assert_array_equal, again, fits)
    assert (fits.covariance.shape, fits.residuals.shape) == ((3, 4, 2, 2), Y.shape)
    np.testing.assert_array_equal(np.isnan(fits.residuals), np.isnan(x + y.filled(np.nan) + sigma))
    for index in [*np.ndindex(2, 4), (2, 3)]:
        p, covariance = scipys(x[index], y.filled(np.nan)[index], sigma[index])
        np.testing.assert_allclose(fits.x[index], p, rtol=2e-4)
        np.testing.assert_allclose(fits.covariance[index], covariance, rtol=5e-3)
    assert fits.status[2, :3].tolist() == [Status.TOO_FEW_POINTS] * 2 + [Status.CONVERGED]
    assert np.isnan(fits.x[2, :2]).all() and np.isnan(fits.stderr[2, :3]).all()
    assert "2 TOO_FEW_POINTS" in str(fits) and "too few points are left" in str(fits)


@pytest.mark.slow
def test_a_narrow_line_far_from_zero_has_errors_in_float32():
    def line(p, x, xp=jnp):
        return p[0] * xp.exp(-0.5 * ((x - p[1]) / p[2]) ** 2) + p[3]

    x, start = np.float32(np.linspace(6557, 6569, 40)), np.array([70, 6563.3, 1.2, 4])
    y = line([80, 6563, 1, 5], x, np) + 2 * np.random.default_rng(0).normal(size=40)
    with jax.enable_x64(False):
        fit = grnm.curve_fit(line, x, y, start, covariance=True)
    _, covariance = scipy.optimize.curve_fit(lambda x, *p: line(p, x, np), x, y, start)
    np.testing.assert_allclose(fit.stderr, np.sqrt(np.diag(covariance)), rtol=0.01)


@pytest.mark.slow
def test_it_works_under_jit_with_absolute_sigma():
    def fit(y, sigma):
        return grnm.curve_fit(decay, T, y, START, sigma=sigma, absolute_sigma=True, **QUICK)

    fits = jax.jit(fit)(Y, SIGMA)
    _, covariance = scipys(T, Y[1, 2], SIGMA[1, 2], absolute_sigma=True)
    np.testing.assert_allclose(fits.covariance[1, 2], covariance, rtol=1e-4)


def test_a_plots_band_is_that_of_a_straight_line():
    def line(p, t):
        return p["level"] + p["slope"] * t

    fits = grnm.curve_fit(line, T, Y[0], dict(level=1.0, slope=1.0), **QUICK)
    top, bottom = grnm.plot.fit(line, T, Y[0], fits, index=1).axes
    np.testing.assert_allclose(bottom.lines[-1].get_ydata(), fits.residuals[1], atol=1e-12)
    t, edge = top.collections[-1].get_paths()[0].vertices.T
    coefficients, covariance = np.polyfit(T, Y[0, 1], 1, cov=True)
    rows = np.vander(t, 2)
    width = 1.96 * np.sqrt(np.sum(rows @ covariance * rows, axis=1))
    np.testing.assert_allclose(np.abs(edge - rows @ coefficients), width, rtol=1e-3)
    with pytest.raises(ValueError, match="`index`"):
        grnm.plot.fit(line, T, Y[0], fits)
    pyplot.close("all")


@pytest.mark.parametrize(
    ("model", "start", "note"),
    [
        (decay, [np.nan, 1.0], "`x0` stands for `p0`"),
        (lambda p, t: p[0] * np.exp(-p[1] * t), START, "`fun` stands for `model`"),
    ],
)
def test_an_error_names_its_own_arguments(model, start, note):
    with pytest.raises((TypeError, ValueError), match=note):
        grnm.curve_fit(model, T, Y, start)


@pytest.mark.slow
def test_nists_certified_errors(reference_data):
    folder = reference_data / "nist"
    sets = [data for data in nist_data.read_all(folder) if len(data.certified) == 3]
    pairs = [(data, start) for data in sets for start in data.starts]
    for (data, _), fit in zip(pairs, nist_fits.solve(folder, pairs, covariance=True), strict=True):
        assert fit.success and fit.fun <= data.solved_below, data.name
        np.testing.assert_allclose(fit.stderr, data.deviations, rtol=0.01, err_msg=data.name)
