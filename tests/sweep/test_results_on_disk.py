"""Results that stay in a checkpoint folder, and sweeps from several threads."""

import collections
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import grnm_jax as grnm
from grnm_jax._sweep.pool import Tasks

from .. import stored_runs
from ..files.test_formats import expected
from ..helpers import FIXTURES, OnDisk, assert_same_runs
from .test_inputs_on_disk import DATA, sweep


def test_a_folder_opens_whole_or_by_slices(tmp_path):
    runs, saved = sweep(DATA), sweep(DATA, checkpoint=tmp_path, gather=False)
    opened = grnm.open_sweep(tmp_path)
    assert (len(saved), opened.shape, opened.missing) == (40, (40,), [])
    for index in (..., 9, -1, slice(5, 30), slice(None, None, -7), slice(3, 3)):
        part = jax.tree.map(lambda a, index=index: np.asarray(a)[index], runs)
        jax.tree.map(np.testing.assert_array_equal, opened[index], part)
    pd.testing.assert_frame_equal(opened.to_pandas(), runs.to_pandas())
    assert "40 CONVERGED" in str(saved) and "CONVERGED" in str(opened[3])
    with jax.enable_x64(False):
        assert opened[:].x.dtype == np.float64


def test_what_a_folder_lacks_is_named_and_the_rest_opens(tmp_path):
    runs = sweep(DATA, checkpoint=tmp_path)
    (tmp_path / "chunk-0000000008.npz").unlink()
    damaged = tmp_path / "chunk-0000000032.npz"
    damaged.write_bytes(damaged.read_bytes()[:-99])
    saved = grnm.open_sweep(tmp_path)
    assert saved.missing == [range(8, 16), range(32, 40)]
    assert "16 missing" in str(saved)
    np.testing.assert_array_equal(saved[16:32].x, runs.x[16:32])
    for read in (lambda: saved[:20], saved.to_pandas):
        with pytest.raises(ValueError, match="Rows 8 to 15 are not in"):
            read()
    for index, error in [(40, IndexError), ((1, 1), IndexError), ("x", TypeError)]:
        with pytest.raises(error):
            saved[index]


def test_bad_input(tmp_path):
    with pytest.raises(FileNotFoundError, match="no checkpoint"):
        grnm.open_sweep(tmp_path)
    with pytest.raises(ValueError, match="give a folder"):
        sweep(DATA, gather=False)
    with pytest.raises(ValueError, match="needs all its runs"):
        grnm.multistart(jnp.abs, -1, 1, checkpoint=tmp_path, gather=False)


@pytest.mark.parametrize(
    ("folder", "name"),
    [(f"format_{k}", "model_sweep") for k in (1, 2)] + [("gauss_newton", "squares_sweep")],
)
def test_early_folders_open_without_the_objective(folder, name):
    found = stored_runs.figures(grnm.open_sweep(FIXTURES / folder / name)[:])
    with np.load(FIXTURES / folder / "expected.npz") as file:
        keys = [key for key in file if key.startswith(f"{name}/") and file[key].ndim]
        assert len(keys) > 20
        for key in keys:
            np.testing.assert_array_equal(found[key.partition("/")[2]], file[key], strict=True)


@pytest.mark.parametrize("version", [1, 2])
def test_an_early_folders_containers_come_from_the_names(version):
    runs = grnm.open_sweep(FIXTURES / f"format_{version}" / "full_sweep")[4:]
    found = stored_runs.figures(runs)
    for key, array in expected(version, "full_sweep").items():
        if array.ndim:
            np.testing.assert_array_equal(found[key], array[4:], err_msg=key)


@pytest.mark.slow
def test_containers_and_labels_come_back(tmp_path):
    Pair = collections.namedtuple("Pair", "low high")

    def fun(p):
        value = jnp.sum(p["it's [a]"][0] ** 2) + p["b"] ** 2
        return value, Pair(value, [value, None, value])

    starts = {"it's [a]": (pd.DataFrame(np.ones((3, 2)), columns=["u", "v"]), "text"), "b": 1.0}
    options = dict(method=grnm.Spendley(), has_aux=True, history=2, checkpoint=tmp_path)
    runs, opened = grnm.sweep(fun, starts, **options), grnm.open_sweep(tmp_path)[:]
    for name in ("x", "history"):
        jax.tree.map(np.testing.assert_array_equal, getattr(opened, name), getattr(runs, name))
    np.testing.assert_array_equal(opened.aux["high"][2], runs.aux.high[2])
    assert list(opened.to_pandas())[:3] == ["b", "it's [a].0.u", "it's [a].0.v"]


def test_threads_share_one_program_and_one_pool(compilations, tmp_path):
    def call(k):
        return sweep(DATA[:, :3] + k % 2)

    def call_and_save(k):
        return sweep(DATA[:, :3] + k % 2, checkpoint=tmp_path / str(k % 2))

    def own_threads():
        return {thread for thread in threading.enumerate() if thread.name.startswith("grnm_jax")}

    sweep(DATA)
    compilations.clear()
    with ThreadPoolExecutor(8) as callers:
        results = list(callers.map(call, range(8)))
        assert len(compilations) == 1
        results += callers.map(call_and_save, range(8))
    assert 1 <= len(own_threads()) <= os.cpu_count()
    for k, runs in enumerate(results):
        assert_same_runs(runs, call(k))


def test_a_sweep_within_a_sweep_does_not_wait_for_ever():
    def nested(depth):
        results = []
        with Tasks(1, results.append) as tasks:
            tasks.add(lambda: nested(depth - 1) if depth else "done")
            tasks.wait_until(0)
        return results[0]

    assert nested(2) == "done"


@pytest.mark.filterwarnings("error")
def test_a_folder_that_mixes_old_and_new_inputs_says_so(tmp_path):
    sweep(OnDisk(DATA), checkpoint=tmp_path)
    with pytest.raises(OSError, match="rows 16 to 23"):
        sweep(OnDisk(DATA + 1, fails_from=20), checkpoint=tmp_path)
    with pytest.warns(UserWarning, match="those of the earlier inputs"):
        grnm.open_sweep(tmp_path)
    runs = sweep(OnDisk(DATA + 1), checkpoint=tmp_path)
    assert_same_runs(grnm.open_sweep(tmp_path)[:], runs)
