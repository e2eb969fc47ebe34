"""What a file holds, and that files of every released format open whole and continue."""

import collections
import functools
import json
import shutil

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import grnm_jax as grnm
from grnm_jax import stop
from grnm_jax._files import archive, names, working

from .. import stored_runs as stored
from ..helpers import FIXTURES, contents

VERSIONS = sorted(int(folder.name.split("_")[1]) for folder in FIXTURES.glob("format_*"))


def expected(version, name):
    with np.load(FIXTURES / f"format_{version}" / "expected.npz") as file:
        return {key.partition("/")[2]: file[key] for key in file if key.startswith(f"{name}/")}


def assert_whole(sol, version, name, runs=slice(None)):
    found, wanted = stored.figures(sol), expected(version, name)
    wanted.pop("next", None)
    for key, array in wanted.items():
        rows = runs if array.ndim else ()
        np.testing.assert_array_equal(found[key][rows], array[rows], err_msg=key, strict=True)


def load(version, name, like):
    path = FIXTURES / f"format_{version}" / f"{name}.npz"
    return grnm.load(path, like() if version == 1 else None)


def assert_same_state(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


def round_trip(state, folder, like=None):
    grnm.save(folder / "run.npz", state)
    return grnm.load(folder / "run.npz", like)


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("name", stored.METHODS)
def test_every_methods_states_open_whole(name, version):
    state = load(version, name, lambda: grnm.init(stored.START, method=stored.METHODS[name]))
    assert_whole(grnm.solution(state), version, name)


@pytest.mark.slow
@pytest.mark.parametrize("name", stored.METHODS)
def test_every_methods_states_go_on_where_they_stopped(name):
    for version in VERSIONS:
        state = load(version, name, lambda: grnm.init(stored.START, method=stored.METHODS[name]))
        state, points = stored.drive(state.extend(10_000), stored.NEXT_POINTS)
        wanted = expected(version, name)["next"]
        allowed = 1e-9 * np.abs(wanted)
        if getattr(stored.METHODS[name], "model_steps", False):
            # The fit magnifies rounding, which differs between processors, to 2e-4 of a run's
            # moves. A lost radius, Hessian or archive changes them by 0.4 or more.
            allowed[1:] += 2e-3 * np.ptp(wanted, axis=0).max(axis=-1, keepdims=True)
        # Where working memory may have been dropped, only the point already asked for is promised.
        promised = 1 if names.has_working_memory(state) else None
        assert np.all((np.abs(points - wanted) <= allowed)[:promised])
        runs = grnm.solution(stored.drive(state)[0])
        assert np.all(runs.success)
        np.testing.assert_allclose(runs.x, np.broadcast_to([1, 2], runs.x.shape), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("version", VERSIONS)
def test_a_state_with_every_option_continues(version):
    def like():
        state = grnm.init(stored.FULL_START, **stored.FULL_OPTIONS)
        return grnm.tell(state, 0.0, {"twice": np.float32(0)})

    state = load(version, "full", like)
    assert_whole(grnm.solution(state), version, "full")
    sol = grnm.resume(stored.with_aux, state, (0.5,), max_evals=5000)
    assert sol.success
    assert sol.x["b"][1:] == ("label", True)
    assert sol.aux["twice"] == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("version", VERSIONS)
def test_a_state_with_constraints_continues_with_its_own_data(version):
    like = grnm.init(np.zeros(2), **(stored.DISC_OPTIONS | {"args": (np.float64(9),)}))
    state = grnm.load(FIXTURES / f"format_{version}" / "disc.npz", like)
    assert_whole(grnm.solution(state), version, "disc")
    sol = grnm.resume(stored.linear, state, stored.DISC_OPTIONS["args"], max_evals=50_000)
    assert sol.fun == pytest.approx(-2 * np.sqrt(2), abs=1e-6)


@pytest.mark.slow
def test_stored_runs_in_the_fallback_open_whole_and_go_on():
    assert_whole(grnm.solution(load(3, "rough", None)), 3, "rough")
    driver = functools.partial(stored.drive, fun=stored.wedge)
    runs = stored.finish_stored(FIXTURES / "format_3", "rough", driver)
    assert np.all(runs.success & (runs.fun < 1 + 1e-6))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rough", "constrained"])
def test_a_release_with_another_layout_keeps_the_record_and_goes_on(name, monkeypatch):
    like = stored.constrained_batch([1]) if name == "constrained" else None
    whole = stored.figures(grnm.solution(grnm.load(FIXTURES / "format_3" / f"{name}.npz", like)))
    monkeypatch.setattr(working, "_MEANING", -1)
    state = grnm.load(FIXTURES / "format_3" / f"{name}.npz", like)
    for key, array in stored.figures(grnm.solution(state)).items():
        np.testing.assert_array_equal(array, whole[key], err_msg=key, strict=True)
        # Restored vertices are computed again, and rounding differs between processors.
        np.testing.assert_allclose(array, expected(3, name)[key], rtol=1e-14, err_msg=key)
    assert not np.any(state._run.relay.stage)
    fun, least = (stored.wedge, [1, 2]) if name == "rough" else (stored.bowl, [0.6, 0.8])
    runs = grnm.solution(stored.drive(state.extend(10_000), fun=fun)[0])
    assert np.all(runs.success & (runs.nfev >= expected(3, name)["['nfev']"]))
    np.testing.assert_allclose(runs.x, np.broadcast_to(least, runs.x.shape), atol=1e-6)


@pytest.mark.slow
def test_checkpoints_keep_their_chunks_after_the_defaults_steps_change(tmp_path):
    for version in (1, 2):
        folder = shutil.copytree(FIXTURES / f"format_{version}", tmp_path / str(version))
        before = {name: contents(folder / name) for name in ("full_sweep", "model_sweep")}
        assert_whole(stored.model_sweep(folder / "model_sweep"), version, "model_sweep")
        runs = stored.full_sweep(folder / "full_sweep")
        assert_whole(runs, version, "full_sweep", [0, 1, 4, 5])
        assert np.all(runs.success)
        assert np.all(runs.nfev[2:4] != expected(version, "full_sweep")["['nfev']"][2:4])
        for name, files in before.items():
            assert files.items() <= contents(folder / name).items()
        finished = contents(folder / "full_sweep")  # It may now mix two formats.
        np.testing.assert_array_equal(stored.full_sweep(folder / "full_sweep").nfev, runs.nfev)
        assert contents(folder / "full_sweep") == finished


@pytest.mark.slow
def test_a_checkpoint_of_format_3_opens_and_keeps_its_chunks(tmp_path):
    folder = shutil.copytree(FIXTURES / "checkpoint_v3", tmp_path / "copy") / "full_sweep"
    before, opened, kept = contents(folder), grnm.open_sweep(folder), [0, 1, 4, 5]
    assert opened.missing == [range(2, 4)] and opened[4].x["b"][1] == "label"
    resumed = stored.figures(stored.full_sweep(folder))
    assert before.items() < contents(folder).items()
    with np.load(folder.parent / "expected.npz") as file:
        for found in (resumed, stored.figures(opened[:])):
            for key in (key for key in file if key.startswith("full_sweep/") and file[key].ndim):
                array = found[key.partition("/")[2]]
                np.testing.assert_array_equal(array[kept], file[key][kept], strict=True)
    before = contents(folder.with_name("model_sweep"))
    stored.model_sweep(folder.with_name("model_sweep"))
    assert contents(folder.with_name("model_sweep")) == before


@pytest.mark.parametrize("resumes", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", stored.INTERVALS)
def test_a_checkpoint_with_intervals_opens_whole(name, resumes, tmp_path):
    folder = shutil.copytree(FIXTURES / "intervals" / name, tmp_path / name)
    before = contents(folder)
    sol = stored.intervals_sweep(folder, name) if resumes else grnm.open_sweep(folder)[:]
    with np.load(FIXTURES / "intervals" / "expected.npz") as file:
        for key, array in (stored.figures(sol) | stored.after_the_fit(sol)).items():
            np.testing.assert_array_equal(array, file[f"{name}/{key}"], err_msg=key, strict=True)
    assert contents(folder) == before and np.isfinite(sol.interval.low[1:, 1]).all()


def rewrite(path, kind, change):
    header, arrays = archive.read_archive(path, kind)
    own = {k: v for k, v in header.items() if k not in ("names", "dtypes", "digest", "version")}
    change(own, arrays)
    archive.write_archive(path, kind, own, arrays)


@pytest.mark.slow
def test_a_chunk_that_lacks_a_later_count_is_kept(tmp_path):
    folder = shutil.copytree(FIXTURES / "checkpoint_v1", tmp_path / "checkpoint")
    chunk = folder / "chunk-0000000000.npz"
    rewrite(chunk, "grnm_jax sweep chunk", lambda _, arrays: arrays.pop(".stats.polls"))
    before, starts = contents(folder), np.linspace([-1, 2], [2, -1], 6)
    runs = grnm.sweep(grnm.problems.rosenbrock, starts, chunk_size=3, checkpoint=folder)
    assert contents(folder) == before
    assert (runs.stats.polls > 0).tolist() == [False] * 3 + [True] * 3


def test_a_state_from_before_a_kind_of_step_opens(tmp_path):
    state = grnm.init([1.0, 2.0])
    grnm.save(tmp_path / "run", state)

    def shorten(_, arrays):
        arrays["tally.steps"] = arrays["tally.steps"][:-1]

    rewrite(tmp_path / "run", "grnm_jax state", shorten)
    assert_same_state(grnm.load(tmp_path / "run"), state)


STARTS = {
    "number": 3,
    "list": [1, 2.5],
    "matrix": np.ones((2, 1), np.float32),
    "ragged": [1.0, [2.0, 3.0]],
    "nested": {"b": (1.0, None, "text", True, np.array([False])), "a": {3: [np.ones(1)], 1: ()}},
    "tuple keys": {("a", 1): 1.0, ("b", 2): np.float32(2)},
}


@pytest.mark.parametrize("name", STARTS)
def test_a_plain_start_needs_no_like(name, tmp_path):
    state = grnm.init(STARTS[name], method=grnm.Spendley(), stop=stop.Volume(rtol=0.1))
    assert_same_state(round_trip(state, tmp_path), state)


def test_every_rule_and_a_batch_with_a_bad_run_need_no_like(tmp_path):
    rule = stop.Size(1e-3) & stop.Variance(1.0) | stop.Never()
    rule |= stop.Target(0.0) | stop.Iterations(9) | stop.NoProgress(3) | stop.Tolerance(xrtol=1e-3)

    def start(x0, reflect):
        method = grnm.BoxComplex(vertices=5, reflect=reflect)
        return grnm.init({"p": x0, "on": x0 > 0}, method=method, stop=rule, upper=9, history=2)

    state = jax.vmap(jax.vmap(start))(np.ones((1, 3, 2)), np.array([[-1, 1.2, 1.3]]))
    assert state.done.tolist() == [[True, False, False]]
    state = grnm.tell(state, np.ones((1, 3)), [{"low": jnp.ones((1, 3, 4), jnp.bfloat16)}, None])
    assert_same_state(round_trip(state, tmp_path), state)


Pair = collections.namedtuple("Pair", "a b")
NEEDS_LIKE = {
    "`Pair`": dict(x0=Pair(1.0, 2.0)),
    "`Linear`": dict(x0=eqx.nn.Linear(1, 1, key=jax.random.key(0))),
    "`Custom`": dict(x0=1.0, stop=stop.Never() | stop.Custom(lambda progress: progress.nit > 3)),
    "`constraints`": dict(x0=1.0, constraints=lambda x: x),
}


@pytest.mark.parametrize("cause", NEEDS_LIKE)
def test_what_a_file_cannot_hold_is_named(cause, tmp_path):
    state = grnm.init(method=grnm.BoxComplex(), **NEEDS_LIKE[cause])
    with pytest.raises(ValueError, match=f"{cause}.*Pass `like="):
        round_trip(state, tmp_path)
    assert_same_state(round_trip(state, tmp_path, like=state), state)


def test_format_1_asks_for_like():
    with pytest.raises(ValueError, match=r"format 1.*Pass `like=.*GRNM\(model_steps=True\) with"):
        grnm.load(FIXTURES / "format_1" / "model.npz")


def test_no_digits_are_lost_to_the_x64_setting(tmp_path):
    grnm.save(tmp_path / "run", grnm.init([1.0, 2.0]))
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        grnm.load(tmp_path / "run")


@pytest.mark.parametrize(
    "change",
    [
        lambda header, _: header["method"].update(kind="os.system"),
        lambda header, _: header["method"]["switches"].update(later_steps=True),
        lambda _, arrays: arrays.update({"search.later.wait": np.int32(1)}),
        lambda header, _: header.update(version=archive.FORMAT_VERSION + 1),
    ],
    ids=["kind", "switch", "array", "version"],
)
def test_a_file_from_a_later_release_is_not_half_read(change, tmp_path):
    grnm.save(tmp_path / "run", grnm.init([1.0, 2.0]))
    rewrite(tmp_path / "run", "grnm_jax state", change)
    with pytest.raises(ValueError, match=r"(?i)upgrade grnm_jax"):
        grnm.load(tmp_path / "run")


def test_a_file_holds_no_private_name(tmp_path):
    grnm.save(tmp_path / "run.npz", grnm.init([1.0, 2.0], history=2, lower=0))
    with np.load(tmp_path / "run.npz", allow_pickle=False) as file:
        header = json.loads(str(file["header"]))
    assert (header["version"], header["method"]["kind"]) == (3, "GRNM")
    assert not any(name.startswith(("_", ".")) or "._" in name for name in header["names"])


def test_a_field_without_a_name_cannot_be_saved(tmp_path, monkeypatch):
    monkeypatch.delitem(names._GRNM, "polls")
    with pytest.raises(NotImplementedError, match="polls"):
        grnm.save(tmp_path / "run", grnm.init([1.0, 2.0], method=grnm.GRNM.paper()))
    assert not any(tmp_path.iterdir())
