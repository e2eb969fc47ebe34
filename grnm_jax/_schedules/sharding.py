"""Under explicit sharding, each device solves its own part of a `vmap`'s batch.

JAX's own rules would gather the batch, or refuse the indexing. So a batching rule puts the whole
function under `shard_map`, where it sees only local arrays.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.sharding import NamedSharding, PartitionSpec

from .._memo import Packed
from .._trees import replace

T = TypeVar("T")
Arrays = list[jax.Array]


def on_each_device(function: Callable[..., T]) -> Callable[..., T]:
    """Without an explicit mesh this changes nothing. With one, the result has no derivative."""

    @functools.wraps(function)
    def call(*args: Any) -> T:
        packed, forms = Packed.of(args), []
        mesh = _explicit_mesh(packed.arrays)
        if mesh is None:
            return function(*args)

        def flat(arrays: Arrays) -> Arrays:
            given = jax.tree.map(
                _on_this_mesh, replace(packed, arrays=arrays).unpack(), is_leaf=_is_trace
            )
            result = Packed.of(function(*given))
            forms.append(replace(result, arrays=None))
            return result.arrays

        results = _batched(flat, mesh, [])(lax.stop_gradient(packed.arrays))
        return replace(forms[0], arrays=results).unpack()

    return call


def within_mesh(function: Callable[..., T]) -> Callable[..., T]:
    """Run on the arguments' explicit mesh, if any: `vmap` cannot shard a type that lacks it."""

    @functools.wraps(function)
    def call(*args: Any) -> T:
        mesh = _explicit_mesh(Packed.of(args).arrays)
        if mesh is None:
            return function(*args)
        with jax.sharding.use_abstract_mesh(mesh):
            return function(*jax.tree.map(_on_this_mesh, args, is_leaf=_is_trace))

    return call


def _explicit_mesh(arrays: Arrays) -> Any:
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def _batched(
    function: Callable[[Arrays], Arrays], mesh: Any, levels: list[list[bool]]
) -> Callable[[Arrays], Arrays]:
    """`levels`: for each `vmap` so far, outermost first, which arrays it maps."""

    @custom_vmap
    def run(arrays: Arrays) -> Arrays:
        splits: list[Any] = [None] * len(levels)
        own = [[k for k, level in enumerate(levels) if level[a]] for a in range(len(arrays))]
        for array, axes in zip(arrays, own, strict=True):
            for axis, split in zip(axes, jax.typeof(array).sharding.spec, strict=False):
                splits[axis] = splits[axis] or split
        mapped = function
        for level in reversed(levels):
            mapped = jax.vmap(mapped, ([0 if flag else None for flag in level],))
        with jax.sharding.use_abstract_mesh(mesh):
            if not any(splits):
                return mapped(arrays)
            return jax.shard_map(
                mapped,
                in_specs=([PartitionSpec(*(splits[axis] for axis in axes)) for axes in own],),
                out_specs=PartitionSpec(*splits),
                axis_names=set(jax.tree.leaves(splits)),
                check_vma=False,
            )(arrays)

    @run.def_vmap
    def add_axis(_: int, batched: Any, arrays: Arrays) -> tuple[Arrays, list[bool]]:
        results = _batched(function, mesh, [batched[0], *levels])(arrays)
        return results, [True] * len(results)

    return run


def _is_trace(node: Any) -> bool:
    return isinstance(getattr(node, "jaxpr", None), Jaxpr)


def _on_this_mesh(node: Any) -> Any:
    """A trace records its mesh everywhere, and `shard_map` changes the kinds of the mesh's axes."""
    if not _is_trace(node):
        return node
    context = jax.make_jaxpr(lambda: lax.iota(int, 1))().eqns[0].ctx
    return replace(node, jaxpr=_moved(node.jaxpr, context, {}))


def _moved(part: Any, context: Any, variables: dict[Var, Var]) -> Any:
    """A copy of a jaxpr, or of any part of one, on the mesh of `context`."""

    def moved(parts: Any) -> list[Any]:
        return [_moved(item, context, variables) for item in parts]

    def typed(aval: Any) -> Any:
        return (
            aval.update(sharding=moved([aval.sharding])[0]) if hasattr(aval, "sharding") else aval
        )

    if isinstance(part, NamedSharding):
        return NamedSharding(jax.sharding.get_abstract_mesh(), part.spec)
    if isinstance(part, Literal):
        return Literal(part.val, typed(part.aval))
    if isinstance(part, Var):
        return variables.setdefault(part, type(part)(typed(part.aval)))
    if isinstance(part, JaxprEqn):
        params = dict(zip(part.params, moved(part.params.values()), strict=True))
        invars, outvars = moved(part.invars), moved(part.outvars)
        return part.replace(invars=invars, outvars=outvars, params=params, ctx=context)
    if isinstance(part, Jaxpr):
        fields = ("constvars", "invars", "eqns", "outvars")
        return part.replace(**{name: moved(getattr(part, name)) for name in fields})
    if isinstance(part, ClosedJaxpr):
        return part.replace(jaxpr=moved([part.jaxpr])[0])
    return tuple(moved(part)) if type(part) is tuple else part
