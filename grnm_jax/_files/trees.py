"""The structure of a user's PyTree as JSON, for plain containers only."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_SEQUENCES = {"list": list, "tuple": tuple}


class CannotHold(Exception):
    """Something that only `like` can supply. The message names it."""


def describe_tree(tree: Any) -> Any:
    """Arrays must be given as their shapes."""
    if isinstance(tree, jax.ShapeDtypeStruct):
        return {"array": np.dtype(tree.dtype).name, "shape": list(tree.shape)}
    if tree is None or type(tree) in (bool, int, float, str):
        return tree
    if type(tree) in _SEQUENCES.values():
        return {type(tree).__name__: [describe_tree(item) for item in tree]}
    if type(tree) is dict:  # As pairs, since JSON's keys are strings.
        return {"dict": [[describe_tree(key), describe_tree(item)] for key, item in tree.items()]}
    raise CannotHold(f"a `{type(tree).__name__}`")


def build_tree(described: Any) -> Any:
    """The reverse of `describe_tree`, with arrays of zeros."""
    if not isinstance(described, dict):
        return described
    if "array" in described:
        return np.zeros(described["shape"], jnp.dtype(described["array"]))
    if "dict" in described:
        return {build_tree(key): build_tree(item) for key, item in described["dict"]}
    ((kind, items),) = described.items()
    return _SEQUENCES[kind](map(build_tree, items))
