"""Results as tables, and a printed batch."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import grnm_jax as grnm
from grnm_jax._solve.solution import with_names
from grnm_jax.problems import himmelblau

OUTCOME = ["fun", "success", "status", "nfev"]
QUICK = dict(method=grnm.Spendley())
LABELLED = pd.Series({"size": 1.0, "rate": 2.0})


def begun(x0):
    return with_names(grnm.solution(grnm.init(x0, **QUICK)), x0)


@pytest.mark.parametrize(
    ("x0", "expected"),
    [
        (1.0, {"x": 1}),
        ([1.0, 2.0], {"x[0]": 1, "x[1]": 2}),
        (np.array([[1.0], [2.0]]), {"x[0, 0]": 1, "x[1, 0]": 2}),
        ({"b": 1.0, "a": {"c": np.array([2.0])}, "note": "text"}, {"a.c[0]": 2, "b": 1}),
        (LABELLED, {"size": 1, "rate": 2}),
        ({"p": LABELLED}, {"p.size": 1, "p.rate": 2}),
        (xr.DataArray([1.0, 2.0]), {"x[0]": 1, "x[1]": 2}),
        (pd.Series([1.0, 2.0], ["a", "a"]), {"x[0]": 1, "x[1]": 2}),
        ({"fun": 1.0, "status": 2.0}, {"x.fun": 1, "x.status": 2}),
    ],
)
def test_each_parameter_has_a_column(x0, expected):
    table = begun(x0).to_pandas()
    assert list(table) == [*expected, *OUTCOME]
    assert table[list(expected)].to_dict("records") == [expected]


def test_labels_leave_the_structure_alone_and_are_never_wrong():
    passed = jax.jit(lambda sol: sol)
    for start in (LABELLED, LABELLED[::-1], [1.0, 2.0]):
        assert jax.tree.structure(begun(start)) == jax.tree.structure(begun([1.0, 2.0]))
        assert list(passed(begun(start)).to_pandas())[:2] == ["x[0]", "x[1]"]


def test_without_pandas_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        begun(1.0).to_pandas()


@pytest.mark.slow
def test_a_sweep_and_its_minima():
    starts = pd.DataFrame({"u": [3.1, np.nan, 0], "v": [2.1, 0, 0]})
    options = dict(max_evals=[5000, 5000, 5], option_axes={"max_evals": 0})
    runs = grnm.sweep(himmelblau, starts, **options, **QUICK)
    table = runs.to_pandas()
    assert table["status"].tolist() == ["CONVERGED", "INVALID_INPUT", "MAX_EVALS"]
    np.testing.assert_array_equal(table[["u", "v"]], runs.x)
    for name in ("fun", "success", "nfev"):
        np.testing.assert_array_equal(table[name], getattr(runs, name))
    assert "1 MAX_EVALS. The budget is spent. Raise max_evals" in str(runs)
    assert "state" not in str(runs)

    found = grnm.multistart(himmelblau, pd.Series({"u": -5, "v": -5}), 5, starts=32, **QUICK)
    table = found.minima.to_pandas()
    assert list(table) == ["u", "v", *OUTCOME, "count"]
    np.testing.assert_array_equal(table[["u", "v"]], found.minima.x)
    assert table["count"].tolist() == found.minima.count.tolist()
    assert found.minima[1].to_pandas()["v"].tolist() == [found.minima.x[1, 1]]
    assert found.best.to_pandas()["u"].tolist() == [found.best.x[0]]


@pytest.mark.slow
def test_an_image_of_fits_has_errors_and_an_index_level_for_each_axis():
    y = np.random.default_rng(0).normal(size=(2, 3, 8))

    def level(p, t):
        return jnp.broadcast_to(p["mean"], t.shape)

    options = dict(covariance=True, method=grnm.NelderMead())
    table = grnm.curve_fit(level, np.arange(8.0), y, {"mean": 1.0}, **options).to_pandas()
    assert list(table) == ["mean", "mean_stderr", *OUTCOME]
    np.testing.assert_allclose(table["mean"].unstack(), y.mean(-1), atol=1e-6)
    np.testing.assert_allclose(table["mean_stderr"].unstack(), y.std(-1, ddof=1) / 8**0.5, 1e-4)


@pytest.mark.slow
def test_a_labelled_start_for_each_pixel_names_the_columns_and_orders_the_bounds():
    p0 = xr.DataArray(np.ones((2, 3, 2)), {"p": ["level", "slope"]}, ["row", "column", "p"])
    options = dict(lower=pd.Series({"slope": 0.5, "level": -9}), method=grnm.NelderMead())
    t = np.linspace(-1, 1, 8)
    fits = grnm.curve_fit(lambda p, t: p[0] + p[1] * t, t, np.zeros((2, 3, 8)), p0, **options)
    np.testing.assert_allclose(fits.to_pandas()[["level", "slope"]], [[0, 0.5]] * 6, atol=1e-4)
