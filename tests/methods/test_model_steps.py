"""What model steps save, and that they cost plain GRNM nothing."""

import jax.numpy as jnp
import numpy as np
import pytest

import grnm_jax as grnm
from grnm_jax._files import names
from grnm_jax.problems import rosenbrock

from ..helpers import assert_same_runs, uniform_starts

PLAIN, MODEL = grnm.GRNM(secant_steps=False), grnm.GRNM(model_steps=True)


def both(fun, n, **options):
    starts = uniform_starts(16, n)
    return (grnm.sweep(fun, starts, method=method, **options) for method in (PLAIN, MODEL))


@pytest.mark.parametrize(
    "upper", [None, pytest.param([2, 2, 2, 2], marks=pytest.mark.slow)], ids=["free", "on a face"]
)
def test_a_smooth_objective_needs_fewer_evaluations(upper):
    plain, model = both(lambda x: rosenbrock(x) + 30 * (x[2] - 3) ** 2, 4, upper=upper)
    assert np.all(model.success)
    assert np.all(model.stats.model_steps > 0)
    np.testing.assert_allclose(model.fun, plain.fun, rtol=1e-9)
    assert model.nfev.sum() < 0.7 * plain.nfev.sum()


@pytest.mark.slow
def test_it_backs_off_at_a_kink():
    plain, model = both(lambda x: jnp.sum(jnp.abs(x - 0.5)), 3)
    assert np.max(model.fun) < 1e-7
    assert model.nfev.sum() < 1.3 * plain.nfev.sum()


@pytest.mark.slow
def test_it_steps_aside_above_fifty_parameters():
    def solve(method):
        return grnm.minimize(lambda x: x @ x, np.ones(51), method=method, max_evals=300)

    assert_same_runs(solve(MODEL), solve(grnm.GRNM()))


def test_plain_grnm_carries_no_model():
    def arrays(on):
        return names.state_arrays(grnm.init([1, 2], method=grnm.GRNM.paper(model_steps=on)))

    assert not any(name.startswith("search.model.") for name in arrays(False))
    assert arrays(True)["search.model.archive.points"].shape == (14, 2)
