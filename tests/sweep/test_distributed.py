"""Several devices and several hosts, each in fresh processes."""

import shutil
import socket
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import grnm_jax as grnm
from grnm_jax.problems import rosenbrock

from ..helpers import ROOT, OnDisk, contents, run_python, uniform_starts

slow = pytest.mark.slow

PRELUDE = """
import sys, numpy as np, jax, pytest
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
import grnm_jax as grnm
from grnm_jax.problems import rosenbrock
starts = np.random.default_rng(0).uniform(-2, 2, (51, 2))
"""
DEVICES = """
from jax.sharding import Mesh, PartitionSpec as P
np.save(sys.argv[2], grnm.sweep(rosenbrock, starts, chunk_size=20).x)
mesh = Mesh(np.array(jax.devices()), "runs")
sharded = lambda f: jax.jit(jax.shard_map(f, mesh=mesh, in_specs=P("runs"), out_specs=P("runs")))
for options in (dict(schedule="serial"), dict(schedule="lockstep", lower=-3, has_aux=False)):
    solve = jax.vmap(lambda x0: grnm.minimize(rosenbrock, x0, **options).x)
    x = sharded(solve)(starts)
    np.testing.assert_allclose(x, 1, atol=1e-6)
for options in (dict(method=grnm.GRNM(model_steps=True)), dict(key=jax.random.key(0))):
    solve = jax.vmap(lambda x0: grnm.minimize(lambda x, key=None: x @ x, x0, **options).x)
    assert jax.eval_shape(sharded(solve), starts).shape == starts.shape
solve = lambda a: grnm.minimize(lambda x: ((x - a) ** 2).sum(), np.ones(1)).x
x = sharded(solve)(np.arange(3.0))
np.testing.assert_allclose(x, np.arange(3), atol=1e-6)
options = dict(args=(np.arange(2.0),), method=grnm.NelderMead())  # The same data on each device.
solve = jax.vmap(lambda x0: grnm.minimize(lambda x, a: (x - a) @ (x - a), x0, **options).x)
np.testing.assert_allclose(sharded(solve)(starts) - np.arange(2), 0, atol=1e-6)
"""
HOST = """
address, host, folder = sys.argv[3], int(sys.argv[4]), sys.argv[5]
jax.distributed.initialize(address, 2, host, coordinator_bind_address=address)
assert jax.process_count() == 2
np.save(sys.argv[2], grnm.sweep(rosenbrock, starts, chunk_size=11, checkpoint=folder).x)
for name, call in {
    "`x0`": lambda: grnm.sweep(rosenbrock, starts + host, method=grnm.NelderMead()),
    "`fun`": lambda: grnm.sweep(lambda x: rosenbrock(x - host), starts, method=grnm.NelderMead()),
}.items():
    with pytest.raises(ValueError, match=f"hosts 0 and 1 differ in {name}"):
        call()
"""
STORED = """
from tests.helpers import OnDisk
address, hosts, host, folder = sys.argv[2], int(sys.argv[3]), int(sys.argv[4]), sys.argv[5]
jax.distributed.initialize(address, hosts, host, coordinator_bind_address=address)
options = dict(method=grnm.Spendley(), max_evals=200, chunk_size=5, checkpoint=folder)
if hosts == 2:
    stored = OnDisk(starts, fails_from=30 if host else None)
    with pytest.raises(OSError if host else RuntimeError, match="rows 35 to 39"):
        grnm.sweep(rosenbrock, stored, gather=False, **options)
else:
    stored = OnDisk(starts)
    saved = grnm.sweep(rosenbrock, stored, gather=False, **options)
    assert not saved.missing
    np.testing.assert_array_equal(grnm.sweep(rosenbrock, stored, **options).x, saved[:].x)
assert {row // 5 % hosts for rows in stored.reads for row in rows} == {host}
"""
EXPLICIT = """
import contextlib, re
from jax.sharding import NamedSharding, PartitionSpec as P
jax.config.update("jax_enable_x64", sys.argv[2] == "float64")
mesh = jax.make_mesh((2, 2), ("runs", "other"))
put = lambda array, *spec: jax.device_put(array, NamedSharding(mesh, P(*spec)))
targets, quick = put(starts[:8], "runs"), grnm.NelderMead()

def fun(x, target):
    squares = jax.numpy.where(x > 99, 0, x - target) ** 2
    return jax.lax.scan(lambda total, square: (total + square, None), 0.0, squares)[0]

def solve(target, **options):
    return grnm.minimize(fun, [1.0, 1.0], (target,), **options)

def check(function, argument, expected=starts[:8]):
    program = jax.jit(function).lower(argument).compile()
    assert not re.search("all-gather|all-reduce|all-to-all|collective", program.as_text())
    result = program(argument)
    assert result.sharding.is_equivalent_to(argument.sharding, result.ndim)
    np.testing.assert_allclose(result, expected, atol=1e-3)

with jax.set_mesh(mesh) if sys.argv[3] == "set" else contextlib.nullcontext():
    check(jax.vmap(lambda target: solve(target, lower=-3, history=2).x), targets)
    options = dict(method=quick, schedule="lockstep")
    closing_over = lambda t: grnm.minimize(lambda x: fun(x, t), t + 1, **options).x
    check(jax.vmap(closing_over), put(starts[:8], ("runs", "other")))
    grid = starts[:8].reshape(2, 4, 2)
    nested = jax.vmap(jax.vmap(lambda target: solve(target, method=quick).x))
    check(nested, put(grid, "other", "runs"), grid)
    total = lambda targets: jax.vmap(lambda t: solve(t, method=quick).x)(targets).sum()
    np.testing.assert_allclose(jax.jit(jax.grad(total))(targets), 1, atol=1e-3)

    state = jax.vmap(lambda x0: grnm.init(x0, method=quick))(targets)
    assert grnm.solution(grnm.tell(state, np.arange(8.0))).fun.tolist() == list(range(8))
    rows = grnm.minimize(lambda x, rows: ((x - rows) ** 2).sum(), 1.0, (targets,), method=quick)
    np.testing.assert_allclose(rows.x, starts[:8].mean(), atol=1e-3)
    runs = grnm.sweep(fun, targets + 1, (targets,), args_axes=0, method=quick)
    np.testing.assert_allclose(runs.x, starts[:8], atol=1e-3)
    assert grnm.compat.fminsearch(np.linalg.norm, [1.0])[1] < 1e-3
"""


@pytest.fixture(scope="module")
def expected():
    return grnm.sweep(rosenbrock, uniform_starts(51, 2)).x


def test_a_sweep_on_two_devices(tmp_path):
    script = PRELUDE + "np.save(sys.argv[2], grnm.sweep(rosenbrock, starts).x)"
    run_python("-c", script, 2, tmp_path / "x.npy")
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), np.ones((51, 2)), atol=1e-6)


@slow
def test_three_devices(tmp_path, expected):
    run_python("-c", PRELUDE + DEVICES, 3, tmp_path / "x.npy")
    np.testing.assert_array_equal(np.load(tmp_path / "x.npy"), expected)


@slow
@pytest.mark.parametrize(("precision", "mesh"), [("float32", "set"), ("float64", "not set")])
def test_explicit_sharding_keeps_each_run_on_its_device(precision, mesh):
    run_python("-c", PRELUDE + EXPLICIT, 4, precision, mesh)


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


@slow
def test_a_stored_sweep_begun_on_two_hosts_ends_on_one_or_three(tmp_path):
    def run_on(hosts, folder):
        script = "-c", PRELUDE + STORED, 1, free_address(), hosts
        with ThreadPoolExecutor(hosts) as pool:
            list(pool.map(lambda host: run_python(*script, host, folder, cwd=ROOT), range(hosts)))

    def sweep(starts, **options):
        return grnm.sweep(rosenbrock, starts, method=grnm.Spendley(), max_evals=200, **options)

    one, three, starts = tmp_path / "one", tmp_path / "three", uniform_starts(51, 2)
    run_on(2, one)
    assert grnm.open_sweep(one).missing == [range(35, 40), range(45, 50)]
    shutil.copytree(one, three)
    begun = contents(one)
    sweep(OnDisk(starts), checkpoint=one)
    run_on(3, three)
    for folder in (one, three):
        assert begun.items() <= contents(folder).items()
        np.testing.assert_array_equal(grnm.open_sweep(folder)[:].x, sweep(starts).x)


def test_two_hosts_on_loopback(tmp_path, expected):
    address = free_address()

    def launch(k):
        run_python(
            "-c", PRELUDE + HOST, 1, tmp_path / f"{k}.npy", address, k, tmp_path / f"saved{k}"
        )

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(launch, range(2)))
    for host, chunks in enumerate([3, 2]):
        np.testing.assert_array_equal(np.load(tmp_path / f"{host}.npy"), expected)
        assert len(list((tmp_path / f"saved{host}").glob("chunk-*"))) == chunks


LAYERS = """
import jax, jax.numpy as jnp, numpy as np, grnm_jax as grnm
from jax.sharding import PartitionSpec as P

jax.config.update("jax_num_cpu_devices", 2)
t, rng = np.linspace(0, 3, 20), np.random.default_rng(0)
y = np.sin(2 * t) + 0.1 * rng.normal(size=(4, 20))
options = dict(lower=0, upper=9, method=grnm.GRNM(fallback=False), **{})

def fit(y):
    sol = grnm.curve_fit(lambda p, t: p[0] * jnp.sin(p[1] * t), t, y, [1, 2.1], **options)
    return sol.x, sol.interval and sol.interval.high

swept = fit(y)
assert np.allclose(swept[0][:, 1], 2, atol=0.1)
mesh = jax.make_mesh((2,), ("runs",), axis_types=(jax.sharding.AxisType.Explicit,))
rows = jax.device_put(y, jax.NamedSharding(mesh, P("runs")))
for solve in jax.shard_map(fit, mesh=mesh, in_specs=P("runs"), out_specs=P("runs")), jax.vmap(fit):
    for found, known in zip(*map(jax.tree.leaves, (jax.jit(solve)(rows), swept))):
        assert np.allclose(np.asarray(found), known, atol=1e-3)
"""


@slow
@pytest.mark.parametrize(
    "layer", ["starts=32, integers=[1]", "intervals=grnm.Profile()", "intervals=grnm.Bootstrap()"]
)
def test_the_layers_on_two_devices(layer):
    run_python("-c", LAYERS.format(f"dict({layer})"))
