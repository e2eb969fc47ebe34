"""A folder of finished chunks, tied to the inputs that produced them."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from .._checks import Settings
from .._files import storage
from .._schedules.fusion import equations
from .work import Work, is_key

_MANIFEST, _CHUNK = "grnm_jax sweep", "grnm_jax sweep chunk"
_NO_EFFECT = {"callback", "schedule"}  # These may change between a sweep and its resumption.
_PROBED_RUNS = 4


class Checkpoint:
    """Opens or creates the folder, and refuses one that another sweep made."""

    def __init__(self, folder: storage.PathLike, work: Work, chunk_length: int):
        self._folder = Path(folder)
        manifest = self._folder / "manifest.npz"
        inputs, (code, values) = _describe_inputs(work), _examine_objective(work)
        if not manifest.exists():
            self._create()
            header = dict(inputs=inputs, code=code, jax=jax.__version__, chunk_length=chunk_length)
            if not manifest.exists():  # Another host may have been quicker.
                storage.write_archive(manifest, _MANIFEST, header, {"values": values})
        try:
            header, saved = storage.read_archive(manifest, _MANIFEST)
        except storage.DamagedFile:
            raise self._refusal(
                "its manifest is damaged, so its chunks cannot be trusted"
            ) from None
        for name in sorted(inputs.keys() | header["inputs"].keys()):
            if inputs.get(name) != header["inputs"].get(name):
                raise self._refusal(f"it was made with a different `{name}`")
        # A trace can differ between releases of JAX, and cannot see into a callback.
        same_code = header["code"] == code or header["jax"] != jax.__version__
        tolerance = 256 * np.finfo(values.dtype).eps
        if not (same_code and np.allclose(values, saved["values"], tolerance, 0, equal_nan=True)):
            raise self._refusal("it was made with a different objective `fun` or `constraints`")
        self.chunk_length: int = header["chunk_length"]
        self._identity = storage.digest([np.array(repr(sorted(inputs.items()))), saved["values"]])

    def read(self, runs: range, names: list[str]) -> list[np.ndarray] | None:
        """A chunk's arrays, or None if it is missing or damaged."""
        try:
            header, arrays = storage.read_archive(self._path(runs), _CHUNK)
        except (FileNotFoundError, storage.DamagedFile):
            return None
        if [header["sweep"], header["runs"]] != [self._identity, [runs.start, runs.stop]]:
            return None
        return [arrays[name] for name in names] if arrays.keys() >= set(names) else None

    def write(self, runs: range, arrays: dict[str, np.ndarray]) -> None:
        header = {"sweep": self._identity, "runs": [runs.start, runs.stop]}
        storage.write_archive(self._path(runs), _CHUNK, header, arrays)

    def _path(self, runs: range) -> Path:
        return self._folder / f"chunk-{runs.start:010}.npz"

    def _create(self) -> None:
        if self._folder.is_file():
            raise self._refusal("it is a file, and a checkpoint is a folder")
        self._folder.mkdir(parents=True, exist_ok=True)
        names = [path.name for path in self._folder.iterdir()]
        others = [name for name in names if not name.endswith(storage.TEMPORARY_SUFFIX)]
        if others and not (self._folder / "manifest.npz").exists():
            raise self._refusal("the folder holds other files, and no manifest")

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"Cannot use `checkpoint` {self._folder}: {reason}. Nothing in it was changed. Choose"
            " another path, or delete this one."
        )


def _describe_inputs(work: Work) -> dict[str, str]:
    call = work.whole
    given = {"x0": call.x0, "args": call.args, **call.options}
    described = {}
    for name, value in given.items():
        if name not in _NO_EFFECT and value is not None and value is not False:
            described[name] = _describe(value)
    mapped = work.structure.unflatten(work.mapped)
    described["batch"] = f"{work.size} {jax.tree.leaves((mapped.x0, mapped.args))}"
    return described | {"dtype": str(work.valid_request().layout.dtype)}


def _describe(value: Any) -> str:
    """Text that differs whenever the value does. Settings at their default are left out."""
    if isinstance(value, Settings):
        fields = [(field, getattr(value, field.name)) for field in dataclasses.fields(value)]
        parts = [f"{f.name}={_describe(v)}" for f, v in fields if _describe(v) != repr(f.default)]
        return f"{type(value).__name__}({', '.join(parts)})"
    if not jax.tree_util.all_leaves([value]):
        parts = jax.tree.leaves_with_path(value)
        return repr([(jax.tree_util.keystr(path), _describe(leaf)) for path, leaf in parts] or None)
    if eqx.is_array(value):
        return storage.digest([_as_numpy(value)])
    if isinstance(value, bool | int | float | str):
        return repr(value)
    return getattr(value, "__qualname__", type(value).__qualname__)


def _as_numpy(array: Any) -> np.ndarray:
    return np.asarray(
        jax.random.key_data(array) if eqx.is_array(array) and is_key(array) else array
    )


def _examine_objective(work: Work) -> tuple[str, np.ndarray]:
    """A digest of what the objective and constraints compute, and their values at a few points."""

    def evaluate(call: Any, x: Any) -> jax.Array:
        value = call.fun(x, *call.args)
        results = [value[0] if call.options["has_aux"] else value]
        if call.options.get("constraints") is not None:
            results.append(call.options["constraints"](x, *call.args))
        return jnp.concatenate([jnp.ravel(jnp.asarray(result)) for result in results])

    request = work.valid_request()
    layout, values = request.layout, [np.empty(0, request.layout.dtype)]
    for run in work.spread(_PROBED_RUNS):
        try:
            own = work.request(run)
        except ValueError:
            continue
        x = np.asarray(own.x0 if own.simplex is None else own.simplex[0])
        low = -math.inf if own.lower is None else own.lower
        high = math.inf if own.upper is None else own.upper
        call, nearby = work.call(run), np.clip(1.01 * x + 0.01, low, high)
        if own.constraints is not None:
            nearby = x  # Nothing else is known to be feasible.
            if not np.all(np.asarray(own.constraints(layout.unflatten(x), *call.args)) >= 0):
                continue
        values += [evaluate(call, layout.unflatten(jnp.asarray(point))) for point in (x, nearby)]

    start = layout.parameters(jnp.asarray(request.x0))
    call = work.call(0)
    closed = jax.make_jaxpr(lambda x: evaluate(call, eqx.combine(x, layout.rest)))(start)
    parts = [_as_numpy(constant) for constant in closed.consts]
    for equation in equations(closed.jaxpr):
        parts += [np.asarray(atom.val) for atom in equation.invars if isinstance(atom, Literal)]
        parts.append(np.array(equation.primitive.name))
    return storage.digest(parts), np.concatenate(values).astype(layout.dtype)
