"""Choosing code by platform, without tracing an accelerator's code for a program on a CPU.

`lax.platform_dependent` traces every branch, but lowers only those of the target. So the second
branch is one operation, which traces its function when it is lowered.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.extend.core import Primitive
from jax.interpreters import mlir

from .._checks import is_traced
from .fusion import call_fused

A = TypeVar("A")
T = TypeVar("T")


def by_platform(operand: A, cpu: Callable[[A], T], elsewhere: Callable[[A], T]) -> T:
    """The two functions must agree in their results' types, their effects and their closures."""
    compiled = jax.jit(cpu, inline=True)
    trace = compiled.trace(operand)
    output, types = trace.out_tree, tuple(trace.jaxpr.out_avals)
    x64 = jax.config.jax_enable_x64  # pyright: ignore[reportAttributeAccessIssue]

    def deferred(operand: A) -> T:
        leaves, structure = jax.tree.flatten(operand)

        def flat(*leaves: jax.Array) -> list[jax.Array]:
            with jax.enable_x64(x64):
                return jax.tree.leaves(elsewhere(structure.unflatten(leaves)))

        return output.unflatten(_deferred.bind(*leaves, function=flat, types=types))

    # JAX must see effects and outer tracers now, and a mesh is no longer in force later.
    in_mesh = not jax.sharding.get_abstract_mesh().empty
    is_due = trace.jaxpr.effects or is_traced(trace.jaxpr.consts) or in_mesh
    return lax.platform_dependent(operand, cpu=compiled, default=elsewhere if is_due else deferred)


def in_turn_on_cpu(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`. Under `vmap` a CPU loops, so that no run waits through another's loops."""
    once = jax.jit(lambda *args: function(*args))
    in_turn = sequential_vmap(functools.partial(call_fused, once))
    return lax.platform_dependent(*args, cpu=in_turn, default=once)


def _call(*leaves: jax.Array, function: Callable[..., Any], types: Any) -> list[jax.Array]:
    return function(*leaves)


_deferred = Primitive("grnm_deferred")
_deferred.multiple_results = True
_deferred.def_impl(_call)
_deferred.def_abstract_eval(lambda *_, function, types: types)
mlir.register_lowering(_deferred, mlir.lower_fun(_call))
