"""Several devices and several hosts, each in fresh processes."""

import socket
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import grnm_jax as grnm
from grnm_jax.problems import rosenbrock

from .helpers import run_python, uniform_starts

pytestmark = pytest.mark.slow

PRELUDE = """
import sys, numpy as np, jax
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
"""
HOST = """
address, host, folder = sys.argv[3], int(sys.argv[4]), sys.argv[5]
jax.distributed.initialize(address, 2, host, coordinator_bind_address=address)
assert jax.process_count() == 2
np.save(sys.argv[2], grnm.sweep(rosenbrock, starts, chunk_size=11, checkpoint=folder).x)
"""


@pytest.fixture(scope="module")
def expected():
    return grnm.sweep(rosenbrock, uniform_starts(51, 2)).x


def test_three_devices(tmp_path, expected):
    run_python("-c", PRELUDE + DEVICES, 3, tmp_path / "x.npy")
    np.testing.assert_array_equal(np.load(tmp_path / "x.npy"), expected)


def test_two_hosts_on_loopback(tmp_path, expected):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"

    def launch(k):
        run_python(
            "-c", PRELUDE + HOST, 1, tmp_path / f"{k}.npy", address, k, tmp_path / f"saved{k}"
        )

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(launch, range(2)))
    for host, chunks in enumerate([3, 2]):
        np.testing.assert_array_equal(np.load(tmp_path / f"{host}.npy"), expected)
        assert len(list((tmp_path / f"saved{host}").glob("chunk-*"))) == chunks
