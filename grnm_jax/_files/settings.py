"""Methods and stopping rules in a file: their kind, switches and numbers, by their public names."""

import dataclasses
from typing import Any

import numpy as np

from .. import stop
from .._checks import Settings
from .._geometry.rule import Combined
from .._methods.box_complex import BoxComplex
from .._methods.grnm import GRNM
from .._methods.kelley import KelleyRestart
from .._methods.nelder_mead import NelderMead
from .._methods.oneill import ONeillRestart
from .._methods.spendley import Spendley
from .._methods.sufficient_descent import SufficientDescent
from .trees import CannotHold

_METHODS = (GRNM, NelderMead, KelleyRestart, ONeillRestart, Spendley, SufficientDescent, BoxComplex)
_RULES = (stop.Tolerance, stop.Size, stop.Volume, stop.Variance)
_RULES += (stop.Target, stop.Iterations, stop.NoProgress, stop.Never)
# A file can name only these. Nothing is imported on its word.
_KINDS: dict[str, type] = {kind.__name__: kind for kind in (*_METHODS, *_RULES)}

# What `&` and `|` make is private, so its names in a file are given here.
_KINDS["Combined"] = Combined
_COMBINED_FIELDS = {"first": "first", "second": "second", "both": "both"}


def kind_of(settings: Settings) -> str:
    names = {kind: name for name, kind in _KINDS.items()}
    return names.get(type(settings), type(settings).__name__)


def given_fields(settings: Settings) -> list[tuple[str, Any, Any]]:
    """Each field's name in a file, its value and its default."""
    fields = _fields(type(settings))
    return [(name, getattr(settings, field.name), field.default) for name, field in fields.items()]


def summary(settings: Settings) -> str:
    """The kinds and switches, without numbers. A switch at its default is left out."""
    parts = []
    for name, value, default in given_fields(settings):
        if isinstance(value, Settings):
            parts.append(summary(value))
        elif isinstance(value, bool) and value != default:
            parts.append(f"{name}={value}")
    return f"{kind_of(settings)}({', '.join(parts)})"


def numbers(settings: Settings, prefix: str) -> dict[str, Any]:
    found = {}
    for name, field in _fields(type(settings)).items():
        value = getattr(settings, field.name)
        if isinstance(value, Settings):
            found |= numbers(value, f"{prefix}.{name}")
        elif value is not None and not field.metadata.get("static"):
            found[f"{prefix}.{name}"] = value
    return found


def describe_settings(settings: Settings) -> dict[str, Any]:
    """All but the numbers, as JSON."""
    if type(settings) not in _KINDS.values():
        raise CannotHold(f"a `{type(settings).__name__}`")
    switches, parts = {}, {}
    for name, field in _fields(type(settings)).items():
        value = getattr(settings, field.name)
        if isinstance(value, Settings):
            parts[name] = describe_settings(value)
        elif field.metadata.get("static"):
            switches[name] = np.asarray(value).item()
    return {"kind": kind_of(settings), "switches": switches, "parts": parts}


def build_settings(described: dict[str, Any], arrays: dict[str, Any], prefix: str) -> Any:
    """The reverse of `describe_settings` and `numbers`. What the file lacks has its default."""
    kind, switches = _KINDS.get(described["kind"]), described["switches"]
    if kind is None or not switches.keys() <= _fields(kind).keys():
        raise ValueError(
            f"This release does not know {described['kind']} with the switches {list(switches)}."
            " Upgrade grnm_jax."
        )
    # Without its checks: a batch may hold a run with invalid numbers.
    settings = object.__new__(kind)
    for name, field in _fields(kind).items():
        if name in described["parts"]:
            value = build_settings(described["parts"][name], arrays, f"{prefix}.{name}")
        else:
            value = switches.get(name, arrays.get(f"{prefix}.{name}", field.default))
        object.__setattr__(settings, field.name, value)
    return settings


def _fields(kind: type) -> dict[str, dataclasses.Field[Any]]:
    fields = {field.name: field for field in dataclasses.fields(kind)}
    if kind is Combined:
        return {name: fields[own] for name, own in _COMBINED_FIELDS.items()}
    return fields
