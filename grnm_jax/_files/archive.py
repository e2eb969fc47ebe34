"""The container of every stored file: named arrays and a JSON header. No pickle."""

import hashlib
import json
import os
import uuid
from pathlib import Path
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np

PathLike: TypeAlias = str | os.PathLike[str]

FORMAT_VERSION = 2
TEMPORARY_SUFFIX = ".partial"


class DamagedFile(ValueError):
    """A file that is not a whole archive of the expected kind."""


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
    header["dtypes"] = [array.dtype.name for array in arrays.values()]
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
    version = None
    with path.open("rb") as file:
        try:
            archive = np.load(file, allow_pickle=False)
            header = json.loads(str(archive["header"]))
            version = int(header["version"])
            if version <= FORMAT_VERSION:
                return header, _checked_arrays(archive, header, kind)
        except Exception as error:  # Damage can surface from zipfile, zlib, NumPy or JSON.
            wanted = f"{kind} file" + (f" of format version {version}" if version else "")
            raise DamagedFile(f"{path} is damaged, or is no {wanted}.") from error
    raise ValueError(
        f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}."
        " Upgrade grnm_jax."
    )


def _checked_arrays(archive: Any, header: dict[str, Any], kind: str) -> dict[str, np.ndarray]:
    arrays = [archive[f"arr_{k}"] for k in range(len(header["names"]))]
    if header["version"] >= 2:  # NumPy keeps only the bytes of a dtype such as bfloat16.
        pairs = zip(arrays, header["dtypes"], strict=True)
        arrays = [a.view(jnp.dtype(name)) if a.dtype.kind == "V" else a for a, name in pairs]
    if header["format"] != kind or header["digest"] != digest(arrays):
        raise ValueError("The header does not match.")
    return dict(zip(header["names"], arrays, strict=True))
