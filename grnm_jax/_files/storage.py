"""Files: a run's state, and the versioned archive that checkpoints use too. No pickle."""

import dataclasses
import hashlib
import json
import os
import uuid
from pathlib import Path
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._solve.state import State, require_state

PathLike: TypeAlias = str | os.PathLike[str]

FORMAT_VERSION = 1
TEMPORARY_SUFFIX = ".partial"
_STATE = "grnm_jax state"


class DamagedFile(ValueError):
    """A file that is not a whole archive of the expected kind."""


def save(path: PathLike, state: State) -> None:
    """Write a state, of one run or a batch, to a file. The write is atomic."""
    header = {"kinds": _kinds(require_state(state))}
    write_archive(Path(path), _STATE, header, named_arrays(state))


def load(path: PathLike, like: State) -> State:
    """Read a state that `save` wrote. Continue it with `resume`, or with `ask` and `tell`.

    Args:
        path: The file.
        like: Any state made with the same kinds of options, such as `init(x0, **options)`. It
            supplies what a file cannot hold, such as a model's classes. Its numbers are unused.
    """
    header, saved = read_archive(Path(path), _STATE)
    if header["kinds"] != _kinds(require_state(like)):
        raise ValueError(f"{path} holds a run of {header['kinds']}, but `like` is {_kinds(like)}.")
    wanted = named_arrays(like)
    for name in sorted(saved.keys() ^ wanted.keys()):
        side = "the file" if name in saved else "`like`"
        hint = "Build `like` with the same options as the saved run."
        if ".aux" in name:
            hint = "For a run with aux, use `like=tell(init(...), 0.0, example_aux)`."
        raise ValueError(f"Only {side} has `{name.rsplit('.', 1)[-1]}`. {hint}")
    batch_axes = saved["._run.status"].ndim
    for name, array in saved.items():
        found = f"{array.dtype}{list(array.shape[batch_axes:])}"
        expected = f"{wanted[name].dtype}{list(wanted[name].shape[like.done.ndim :])}"
        if found != expected:
            raise ValueError(
                f"{path} has {found} for `{name.rsplit('.', 1)[-1]}`, but `like` has {expected}."
                " Use the same `x0`, options and `jax_enable_x64` setting as the saved run."
            )
    return jax.tree.structure(like).unflatten([jnp.asarray(saved[name]) for name in wanted])


def _kinds(state: State) -> str:
    """The classes and switches of a run's method and rule, without their numbers."""

    def kind(settings: Any) -> str:
        parts = []
        for field in dataclasses.fields(settings):
            value = getattr(settings, field.name)
            if dataclasses.is_dataclass(value):
                parts.append(kind(value))
            elif isinstance(value, bool) and value != field.default:
                parts.append(f"{field.name}={value}")
        return f"{type(settings).__name__}({', '.join(parts)})"

    return f"{kind(state._setup.method)} with {kind(state._setup.rule)}"


def named_arrays(tree: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path): leaf for path, leaf in leaves if eqx.is_array(leaf)}


def digest(arrays: list[np.ndarray]) -> str:
    total = hashlib.sha256()
    for array in arrays:
        total.update(f"{array.dtype}{array.shape}".encode())
        total.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return total.hexdigest()


def write_archive(path: Path, kind: str, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Write a NumPy `.npz` archive whose `header` entry is JSON. It appears whole or not at all."""
    arrays = {name: np.asarray(array) for name, array in arrays.items()}
    header = {"format": kind, "version": FORMAT_VERSION, "names": list(arrays), **header}
    header["digest"] = digest(list(arrays.values()))
    temporary = path.with_name(f"{path.name}.{uuid.uuid4().hex}{TEMPORARY_SUFFIX}")
    try:
        with temporary.open("wb") as file:
            np.savez(file, *arrays.values(), header=json.dumps(header), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def read_archive(path: Path, kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with path.open("rb") as file:
        try:
            archive = np.load(file, allow_pickle=False)
            header = json.loads(str(archive["header"]))
            found, version = header["format"], int(header["version"])
            names = header["names"] if version <= FORMAT_VERSION else []
            arrays = {name: archive[f"arr_{k}"] for k, name in enumerate(names)}
        except Exception as error:  # Damage can surface from zipfile, zlib, NumPy or JSON.
            raise DamagedFile(f"{path} is damaged, or is no {kind} file.") from error
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}."
            " Upgrade grnm_jax."
        )
    if found != kind or header.get("digest") != digest(list(arrays.values())):
        raise DamagedFile(f"{path} is damaged, or is no {kind} file.")
    return header, arrays
