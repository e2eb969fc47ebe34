"""Tracing a user's function, and deciding when a trace and its compiled code may be used again.

A trace is reused while the function lives and nothing that it can read has changed. Otherwise the
function is traced again, and compiled again only if it computes something new. Compiled code is
freed with the last function that uses it.
"""

import collections
import contextlib
import dataclasses
import functools
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.core import eval_jaxpr
from jax.extend.core import Jaxpr
from jaxtyping import PyTree

from .._checks import is_traced
from .._memo import Memo, Packed, Tagged, forget
from .._trees import replace
from .computation import computation, family
from .literals import with_changes_as_inputs
from .snapshot import snapshot

# JAX's settings that can change a trace, or refuse it.
_SETTINGS = """
    enable_x64 default_matmul_precision default_prng_impl threefry_partitionable
    numpy_dtype_promotion numpy_rank_promotion
""".split()


class Staged(Tagged):
    """A function of arrays alone, which refers to none of the user's objects."""

    data: list[Any]
    """The function's own arrays."""
    jaxpr: Jaxpr = eqx.field(static=True)
    output: Any = eqx.field(static=True)

    @property
    def tag(self) -> int:
        return id(self.jaxpr)

    def __call__(self, *inputs: PyTree) -> Any:
        """The inputs are those that were staged, in any containers."""
        arrays = [*self.data, *Packed.of(inputs).arrays]
        return self.output.unflatten(eval_jaxpr(self.jaxpr, (), *arrays))


@dataclasses.dataclass(eq=False)
class _Shared:
    """The first of all the traces that compute one thing. Its programs live as long as this."""

    jaxpr: Jaxpr


class _Trace(NamedTuple):
    snapshot: Hashable
    consts: list[Any]
    output: Any
    shared: _Shared


_traces: Memo[_Trace] = Memo(size=256)
_shared: weakref.WeakValueDictionary[Hashable, _Shared] = weakref.WeakValueDictionary()
# In a loop, one lambda is gone before the next arrives. An objective has two kinds of constraint.
_latest: collections.deque[_Shared] = collections.deque(maxlen=3)
_watched: dict[int, weakref.finalize] = {}


def stage(
    caller: Callable[..., Any], function: Any, inputs: tuple[Any, ...], traced: bool
) -> Staged:
    """`caller(function, *inputs)`, of which only `caller` must never change.

    `traced`: whether the solve has other inputs that a transformation may differentiate.
    """
    own, packed = Packed.of(function).arrays, Packed.of((function, inputs))
    traced = traced or is_traced(packed)
    others = [other[0] for other in packed.others if other]
    names, owners = _identify(others)
    settings = [getattr(jax.config, f"jax_{name}") for name in _SETTINGS]
    types_ = tuple(map(jax.typeof, packed.arrays))
    mesh = jax.sharding.get_abstract_mesh()
    key = caller, packed.structure, names, types_, traced, mesh, *settings

    trace = _traces.get(key)
    if (
        trace is None
        or trace.snapshot is None
        or trace.snapshot != snapshot((packed.structure, others))
    ):
        jaxpr, consts, output = _trace(caller, packed)
        shared, consts = _share(jaxpr, consts, traced or is_traced(consts))
        # Taken afterwards, since tracing may itself change a counter.
        seen = None if is_traced(consts) else snapshot((packed.structure, others))
        trace = _Trace(seen, consts, output, shared)
        _traces.put(key, trace._replace(consts=[]) if seen is None else trace, _watch(owners))
    if trace.shared not in _latest:
        _latest.append(trace.shared)
    return Staged([*trace.consts, *own], trace.shared.jaxpr, trace.output)


def _trace(caller: Callable[..., Any], packed: Packed) -> tuple[Jaxpr, list[Any], Any]:
    """A jaxpr that takes the closed-over arrays first, those arrays, and the result's structure."""

    def flat(arrays: list[Any]) -> Any:
        function, inputs = replace(packed, arrays=arrays).unpack()
        return caller(function, *inputs)

    closed, shapes = jax.make_jaxpr(flat, return_shape=True)(packed.arrays)
    # While JAX's own float32 copy of a NumPy array lives, it stands in for that array, even after
    # a change in place. So neither the jaxpr nor the list may keep it.
    consts = [a if isinstance(a, jax.Array) else np.array(a) for a in closed.consts]
    opened = jax.make_jaxpr(functools.partial(eval_jaxpr, closed.jaxpr))(consts, *packed.arrays)
    return opened.jaxpr, consts, jax.tree.structure(shapes)


def _identify(leaves: list[Any]) -> tuple[Hashable, list[Any]]:
    """A name for each leaf, and the objects that those names do not keep alive."""
    names, owners = [], []
    for leaf in leaves:
        for part in (
            (leaf.__func__, leaf.__self__) if isinstance(leaf, types.MethodType) else [leaf]
        ):
            if _is_a_value(part):
                names.append((type(part), part))
            else:
                names.append(id(part))
                owners.append(part)
    return tuple(names), owners


def _is_a_value(leaf: Any) -> bool:
    with contextlib.suppress(TypeError):
        hash(leaf)
        return type(leaf).__eq__ is not object.__eq__
    return False


def _watch(owners: list[Any]) -> set[int]:
    """Have each object's end forget its traces. Failing that, snapshots keep them right."""
    for owner in owners:
        if id(owner) not in _watched:
            with contextlib.suppress(TypeError):
                _watched[id(owner)] = _when_gone(owner, id(owner))
    return set(map(id, owners))


def _share(jaxpr: Jaxpr, consts: list[Any], with_derivatives: bool) -> tuple[_Shared, list[Any]]:
    """Also gives the arrays that the shared trace takes."""
    key = computation(jaxpr, with_derivatives)
    if key not in _shared and jax.sharding.get_abstract_mesh().empty:
        jaxpr, numbers = with_changes_as_inputs(jaxpr, family(key))
        key, consts = computation(jaxpr, with_derivatives) if numbers else key, [*numbers, *consts]
    own = _Shared(jaxpr)
    shared = _shared.setdefault(key, own)
    if shared is own:
        _when_gone(own, id(jaxpr))
    return shared, consts


def _when_gone(owner: Any, tag: int) -> weakref.finalize:
    def release() -> None:
        _watched.pop(tag, None)
        forget(tag)

    finalizer = weakref.finalize(owner, release)
    finalizer.atexit = False
    return finalizer
