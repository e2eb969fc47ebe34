"""Methods and stopping rules in a file: their kind, switches and numbers, by their public names."""

import dataclasses
from typing import Any

import numpy as np

from .. import stop
from .._checks import Settings
from .._geometry.rule import Combined
from .._methods.box_complex import BoxComplex
from .._methods.grnm import GRNM
from .._methods.nelder_mead import NelderMead
from .._methods.restart import KelleyRestart, ONeillRestart
from .._methods.spendley import Spendley
from .._methods.sufficient_descent import SufficientDescent
from .trees import CannotHold

_METHODS = (GRNM, NelderMead, KelleyRestart, ONeillRestart, Spendley, SufficientDescent, BoxComplex)
_RULES = (stop.Tolerance, stop.Size, stop.Volume, stop.Variance)
_RULES += (stop.Target, stop.Iterations, stop.NoProgress, stop.Never)
# A file can name only these. Nothing is imported on its word. `Combined`, which `&` and `|` make,
# is private, but files hold its name and those of its fields too.
_KINDS: dict[str, type] = {kind.__name__: kind for kind in (*_METHODS, *_RULES, Combined)}


def given_fields(settings: Settings) -> list[tuple[str, Any, Any]]:
    """Each field's name, its value and its default."""
    return [(f.name, getattr(settings, f.name), f.default) for f in dataclasses.fields(settings)]


def summary(settings: Settings) -> str:
    """The kinds and switches, without numbers. A switch at its default is left out."""
    parts = []
    for name, value, default in given_fields(settings):
        if isinstance(value, Settings):
            parts.append(summary(value))
        elif isinstance(value, bool) and value != default:
            parts.append(f"{name}={value}")
    return f"{type(settings).__name__}({', '.join(parts)})"


def numbers(settings: Settings, prefix: str) -> dict[str, Any]:
    found = {}
    for field in dataclasses.fields(settings):
        name, value = field.name, getattr(settings, field.name)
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
    for field in dataclasses.fields(settings):
        name, value = field.name, getattr(settings, field.name)
        if isinstance(value, Settings):
            parts[name] = describe_settings(value)
        elif field.metadata.get("static"):
            switches[name] = np.asarray(value).item()
    return {"kind": type(settings).__name__, "switches": switches, "parts": parts}


def build_settings(described: dict[str, Any], arrays: dict[str, Any], prefix: str) -> Any:
    """The reverse of `describe_settings` and `numbers`. What the file lacks has its default."""
    kind, switches = _KINDS.get(described["kind"]), described["switches"]
    if kind is None or not switches.keys() <= {field.name for field in dataclasses.fields(kind)}:
        raise ValueError(
            f"This release does not know {described['kind']} with the switches {list(switches)}."
            " Upgrade grnm_jax."
        )
    # Without its checks: a batch may hold a run with invalid numbers.
    settings = object.__new__(kind)
    for field in dataclasses.fields(kind):
        name = field.name
        if name in described["parts"]:
            value = build_settings(described["parts"][name], arrays, f"{prefix}.{name}")
        else:
            value = switches.get(name, arrays.get(f"{prefix}.{name}", field.default))
        object.__setattr__(settings, name, value)
    return settings
