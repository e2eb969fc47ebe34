"""Compiled code is used again only when that is right, and goes with its function."""

import dataclasses
import functools
import gc
import logging
import sys
import threading
import types
import weakref

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest

import grnm_jax as grnm
from grnm_jax import Status

from .. import helpers

QUICK = dict(method=grnm.NelderMead())
TARGET = None


class Model:
    offset = 0

    def __init__(self):
        self.target = np.ones(1)

    def loss(self, x):
        return jnp.sum((x - self.target - self.offset) ** 2)

    __call__ = loss


def reads_a_global(x):
    return jnp.sum((x - TARGET) ** 2)


def calls_a_reader(x):
    return reads_a_global(x)


def imports_its_settings(x):
    from ..helpers import TARGET

    return jnp.sum((x - TARGET) ** 2)


class Residual:
    def __init__(self, x):
        self.value = x - TARGET


class Config(dict):
    __getattr__ = dict.__getitem__


def changing_problems(monkeypatch):
    """Each is an objective, its arguments, and a function that moves its minimum."""
    model, locked, large, values = Model(), Model(), Model(), np.ones(1)
    locked.lock, large.unused = threading.Lock(), np.zeros(10**6)
    settings, config, like_jit = types.ModuleType("settings"), Config(), Model()
    like_jit.lower, like_jit.trace = -5, []

    def attribute(holder, name="target"):
        return lambda value: monkeypatch.setattr(holder, name, np.full(1, value), raising=False)

    return {
        "method": (model.loss, (), attribute(model)),
        "callable": (model, (), attribute(model)),
        "object in args": (lambda x, model: model.loss(x), (model,), attribute(model)),
        "closure": (lambda x: model.loss(x), (), attribute(model)),
        "partial": (functools.partial(Model.loss, model), (), attribute(model)),
        "number": (model.loss, (), lambda value: setattr(model, "target", value)),
        "class variable": (model.loss, (), lambda v: attribute(Model, "offset")(v - 1)),
        "in place": (lambda x: jnp.sum((x - values) ** 2), (), values.fill),
        "in place in args": (lambda x, a: jnp.sum((x - a) ** 2), (values,), values.fill),
        "global": (calls_a_reader, (), attribute(sys.modules[__name__], "TARGET")),
        "module": (lambda x: jnp.sum((x - settings.target) ** 2), (), attribute(settings)),
        "import": (imports_its_settings, (), attribute(helpers, "TARGET")),
        "module in args": (
            lambda x, m: jnp.sum((x - m.target) ** 2),
            (settings,),
            attribute(settings),
        ),
        "constructor": (
            lambda x: jnp.sum(Residual(x).value ** 2),
            (),
            attribute(sys.modules[__name__], "TARGET"),
        ),
        "own getattr": (
            lambda x: jnp.sum((x - config.y) ** 2),
            (),
            lambda y: config.update(y=np.full(1, y)),
        ),
        "attributes of a jit": (like_jit, (), attribute(like_jit)),
        "hidden state": (locked.loss, (), attribute(locked)),
        "large state": (large.loss, (), attribute(large)),
    }


@pytest.mark.parametrize("case", changing_problems(None))
@pytest.mark.parametrize("driver", ["minimize", "sweep"])
def test_a_change_gives_the_new_answer(driver, case, dtype, monkeypatch):
    fun, args, move = changing_problems(monkeypatch)[case]
    for target in (2.0, 3.0):
        move(target)
        sol = getattr(grnm, driver)(fun, np.ones(1), args, **QUICK)
        np.testing.assert_allclose(sol.x, target, atol=1e-3)


@pytest.mark.slow
def test_constraints_and_custom_rules_see_changes_too():
    limits = types.SimpleNamespace()
    options = dict(method=grnm.BoxComplex(), constraints=lambda x: limits.most - x)
    rule = grnm.stop.Custom(lambda progress: progress.nit >= limits.most)
    for limits.most in (2, 3):
        sol = grnm.minimize(lambda x: -x, 1.0, lower=0, upper=9, **options)
        assert sol.x == pytest.approx(limits.most, abs=1e-4)
        assert grnm.minimize(jnp.square, 1.0, stop=rule, **QUICK).nit == limits.most


@dataclasses.dataclass
class Data:
    y: np.ndarray


@pytest.mark.parametrize("driver", ["minimize", "sweep"])
def test_new_arrays_anywhere_compile_nothing(driver, compilations):
    solve, model = functools.partial(getattr(grnm, driver), **QUICK), Model()

    def rounds(k):
        y = model.target = np.full(1, float(k))
        yield solve(model.loss, np.ones(1))
        yield solve(lambda x: jnp.sum(jax.nn.relu(x - y) ** 2 + (x - y) ** 2), np.ones(1))
        yield solve(lambda x, data: jnp.sum((x - data.y - 0) ** 2), np.ones(1), (Data(y),))

    list(rounds(2))
    assert compilations
    compilations.clear()
    np.testing.assert_allclose([sol.x.item() for sol in rounds(3)], 3, atol=1e-6)
    assert compilations == []


def test_an_array_that_jax_has_copied_is_read_again(dtype):
    y = np.ones(1)
    holds_a_copy = jax.jit(lambda v: v * y)
    holds_a_copy(1.0)
    y[:] = 2
    sol = grnm.minimize(lambda x, a: jnp.sum((x - a) ** 2), np.ones(1), (y,), **QUICK)
    np.testing.assert_allclose(sol.x, 2, atol=1e-3)


@pytest.mark.slow
def test_state_that_cannot_be_inspected_compiles_only_when_it_changes(compilations):
    model, log = Model(), logging.getLogger(__name__)
    model.lock, model.count = threading.Lock(), 3

    def fun(x):
        log.debug("Tracing")
        return jnp.logaddexp(model.loss(x), 0)

    def iterations():
        rule = grnm.stop.Custom(lambda progress: progress.nit >= model.count)
        return jax.vmap(lambda x: grnm.minimize(fun, x, stop=rule, **QUICK).nit)(np.zeros((1, 1)))

    assert iterations() == 3
    compilations.clear()
    assert (iterations().item(), compilations) == (3, [])
    model.count = 5
    assert iterations() == 5


def test_a_simulator_that_counts_its_calls_compiles_once(compilations):
    class Simulator:
        calls = 0

        def run(self, x):
            self.calls += 1
            return np.asarray(x) ** 2

        def loss(self, x):
            return jax.pure_callback(lambda x: self.run(x), x, x)

    first, second = Simulator(), Simulator()
    counts = [int(grnm.minimize(first.loss, 1.0, max_evals=9, **QUICK).nfev)]
    compilations.clear()
    counts += [int(grnm.minimize(first.loss, 1.0, max_evals=9, **QUICK).nfev)]
    assert compilations == []
    counts += [int(grnm.minimize(second.loss, 1.0, max_evals=9, **QUICK).nfev)]
    assert (counts, first.calls, second.calls) == ([9, 9, 9], 18, 9)


@pytest.mark.slow
def test_a_changed_derivative_rule_counts():
    def slope(factor):
        shift = jax.custom_jvp(lambda a: a)
        shift.defjvp(lambda a, da: (a[0], factor * da[0]))
        return jax.grad(lambda a: grnm.minimize(lambda x: (x - shift(a)) ** 2, 1.0, **QUICK).x)(2.0)

    np.testing.assert_allclose([slope(2), slope(3)], [2, 3], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("driver", ["minimize", "sweep"])
def test_a_function_takes_its_program_and_data_with_it(driver):
    programs, remains = [], []
    for k in range(6):
        y = np.ones(3)

        def fun(x, y=y, shift=k + 0.5):
            return jnp.sum((x - y - shift) ** 2)

        getattr(grnm, driver)(fun, np.ones(1), max_evals=9, **QUICK).x.block_until_ready()
        remains += [weakref.ref(fun), weakref.ref(y)]
        del fun, y
        gc.collect()
        programs.append(len(jax.extend.backend.get_backend().live_executables()))
    assert not any(reference() is not None for reference in remains)
    assert programs[-1] <= programs[1]


def test_a_new_callback_compiles_nothing(compilations):
    logs = [[], []]
    for log in logs:
        compilations.clear()
        sol = grnm.minimize(jnp.square, 1.0, callback=lambda it, log=log: log.append(it), **QUICK)
    assert (compilations, len(logs[0]), len(logs[1])) == ([], sol.nit, sol.nit)


@pytest.mark.parametrize("error", [KeyError("mine"), KeyboardInterrupt()])
@pytest.mark.parametrize("driver", ["minimize", "vmap", "sweep"])
def test_a_callbacks_own_exception_comes_through(driver, error, dtype, tmp_path):
    def callback(iteration):
        if iteration.nit == 3:
            raise error

    def solve(x0):
        return grnm.minimize(jnp.square, x0, callback=callback, **QUICK)

    with pytest.raises(type(error)) as caught:
        if driver == "sweep":
            grnm.sweep(jnp.square, np.ones(2), callback=callback, checkpoint=tmp_path, **QUICK)
        else:
            solve(1.0) if driver == "minimize" else jax.vmap(solve)(np.ones(2))
    assert caught.value is error
    assert not list(tmp_path.glob("chunk-*"))


def test_a_callback_lives_as_long_as_the_users_program():
    solve = jax.jit(
        lambda x0: grnm.minimize(jnp.square, x0, callback=lambda it: it.nit == 3, **QUICK)
    )
    for _ in range(2):
        assert solve(1.0).status == Status.CALLBACK
        gc.collect()
