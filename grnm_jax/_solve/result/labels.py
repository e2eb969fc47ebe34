"""The names of a result's parameters, and the labels along its batch."""

import weakref
from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..._inputs.axes import BatchLabels
from ..._inputs.names import parameter_names

T = TypeVar("T")


# By a result's identity. In its PyTree structure, labels would keep it from being stacked with
# another result, or carried through the same loop.
_names: dict[int, tuple[str, ...]] = {}
_batches: dict[int, BatchLabels] = {}


def keep_names(result: T, names: Sequence[str]) -> T:
    return _keep(_names, result, tuple(names))


def keep_batch_labels(result: T, labels: BatchLabels | None) -> T:
    return _keep(_batches, result, labels)


def _keep(kept: dict[int, Any], result: T, labels: Any) -> T:
    if labels:
        kept[id(result)] = labels
        weakref.finalize(result, kept.pop, id(result), None)
    return result


def names_of(result: Any) -> tuple[str, ...]:
    """If the start had labels."""
    return _names.get(id(result), ())


def batch_labels_of(result: Any) -> BatchLabels | None:
    return _batches.get(id(result))


def all_names(sol: Any) -> list[str]:
    labels, by_path = names_of(sol) or sol._labels, parameter_names(sol.x, np.ndim(sol.status), {})
    return list(labels) if len(labels) == len(by_path) else by_path


def columns(tree: PyTree, sol: Any) -> list[np.ndarray]:
    """For each parameter, its part of something shaped like `sol.x`."""
    arrays = [np.asarray(leaf) for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf)]
    axes = np.ndim(sol.status)
    return [a[(..., *index)] for a in arrays for index in np.ndindex(a.shape[axes:])]
