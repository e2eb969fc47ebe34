"""Computing the tied parameters, each after those that it reads."""

import graphlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import PyTree

from .._checks import is_traced
from .._types import Vector
from .layout import Layout, placed

# These only pick elements out. Any other operation is taken to read all that it is given.
_PICKS = frozenset(
    """
    broadcast_in_dim convert_element_type dynamic_slice gather pvary reshape rev slice split squeeze
    transpose unstack
    """.split()
)


class Tie(eqx.Module):
    formula: Callable[[PyTree], Any]
    name: str = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    positions: tuple[int, ...] = eqx.field(static=True)

    def values(self, flat: Vector, layout: Layout) -> Vector:
        result = self.formula(layout.unflatten(flat))
        parts = [jnp.asarray(leaf) for leaf in jax.tree.leaves(result)]
        if not parts or any(part.dtype.kind not in "fiu" for part in parts):
            raise TypeError(f"The tie of {self.name!r} must return real numbers, got {result!r}.")
        value = parts[0] if len(parts) == 1 else jnp.concatenate([*map(jnp.ravel, parts)])
        if value.size not in (1, len(self.positions)):
            raise ValueError(
                f"The tie of {self.name!r} must return one number or the shape {self.shape}, got"
                f" {value.shape}."
            )
        return jnp.broadcast_to(value.astype(flat.dtype).ravel(), (len(self.positions),))


class Ties(eqx.Module):
    each: tuple[Tie, ...]

    def __call__(self, flat: Vector, layout: Layout) -> Vector:
        """All the parameters, with the tied ones computed."""
        for tie in self._in_order(flat, layout):
            flat = placed(flat, tie.positions, tie.values(flat, layout))
        return flat

    def _in_order(self, flat: Vector, layout: Layout) -> list[Tie]:
        by_name, needs = {tie.name: tie for tie in self.each}, {}
        for tie in self.each:
            read = _positions_read(lambda flat, tie=tie: tie.values(flat, layout), flat)
            needs[tie.name] = [other.name for other in self.each if read & {*other.positions}]
        try:
            return [by_name[name] for name in graphlib.TopologicalSorter(needs).static_order()]
        except graphlib.CycleError as error:
            raise ValueError(
                f"`tied` has a circle: {' -> '.join(error.args[1])}. A tie cannot read its own"
                " parameter, nor one that is tied to it. In an array, pick elements out before"
                " computing with them, as in `1 - p[:2].sum()`."
            ) from None


def _positions_read(function: Callable[[Vector], Vector], like: Vector) -> set[int]:
    """Each element is marked with its position, and followed until something computes with it."""
    with jax.ensure_compile_time_eval():  # So that indices are known.
        with jax.disable_jit():  # Or a pick such as `jnp.take` would hide in a call.
            closed = jax.make_jaxpr(function)(jax.ShapeDtypeStruct(like.shape, like.dtype))
        pairs = zip(closed.jaxpr.constvars, closed.consts, strict=True)
        known = {variable: const for variable, const in pairs if not is_traced(const)}
        marks = {closed.jaxpr.invars[0]: np.arange(len(like), dtype=like.dtype)}

        def marks_of(atoms: Any) -> list[Any]:
            return [marks[a] for a in atoms if not isinstance(a, Literal) and a in marks]

        read = []
        for step in closed.jaxpr.eqns:
            source, rest = marks_of(step.invars[:1]), step.invars[1:]
            indices = [a.val if isinstance(a, Literal) else known.get(a) for a in rest]
            if source and step.primitive.name in _PICKS and all(k is not None for k in indices):
                picked = step.primitive.bind(*source, *indices, **step.params)
                marks |= zip(step.outvars, jax.tree.leaves(picked), strict=True)
            else:
                read += marks_of(step.invars)
    read += marks_of(closed.jaxpr.outvars)
    return {int(k) for mark in read for k in np.ravel(mark) if np.isfinite(k)}
