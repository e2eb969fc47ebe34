"""Compiling a loop into one CPU kernel. The only file that uses JAX's experimental metadata.

JAX 0.10 runs each operation of a loop as a separate task unless the call is tagged, and the tag
is about ten times faster. But a tagged call fails to compile if it holds anything that XLA hands
to a library. One such failure aborts the process, so a trial compile is no safe test. Only
operations known to work are tagged.
"""

import math
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.export import is_symbolic_dim
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

T = TypeVar("T")

# From this size on, XLA hands reductions and products to a library.
_LIBRARY_SIZE = 4096

_MOVES_DATA = frozenset(
    """
    broadcast_in_dim closed_call cond copy custom_jvp_call custom_vjp_call dim_as_value
    dynamic_slice dynamic_update_slice empty iota jit optimization_barrier pvary remat2 reshape
    scan slice squeeze stop_gradient while
    """.split()
)
_COMPUTES = frozenset(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type
    cbrt ceil clamp complex concatenate conj convert_element_type cos cosh cumlogsumexp cummax
    cummin cumprod cumsum digamma div eq eq_to erf erf_inv erfc exp exp2 expm1 floor gather ge gt
    imag integer_pow is_finite le le_to lgamma log log1p logistic lt lt_to max min mul ne neg
    nextafter not or pad pow random_bits random_fold_in random_seed random_split random_unwrap
    random_wrap real reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem rev
    round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh split
    sqrt square stack sub tan tanh tile transpose unstack xor
    """.split()
)


def call_fused(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, as one kernel if that is safe."""

    @jax.jit
    def kernel(*args: Any) -> tuple[T, list[jax.Array]]:
        # XLA aborts on a tagged call with an unused parameter, so each gets a use.
        uses = [lax.slice(leaf, [0] * leaf.ndim, [1] * leaf.ndim) for leaf in jax.tree.leaves(args)]
        return function(*args), uses

    if any(leaf.size == 0 or any(jax.typeof(leaf).sharding.spec) for leaf in jax.tree.leaves(args)):
        return function(*args)
    if not can_fuse(kernel.trace(*args).jaxpr.jaxpr):
        return kernel(*args)[0]
    # The barrier keeps XLA from folding constants in, which would leave parameters unused.
    result = kernel(*lax.optimization_barrier(args))
    tagged: Any = set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")
    return tagged[0]


def can_fuse(jaxpr: Jaxpr) -> bool:
    return all(map(_is_safe, equations(jaxpr)))


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation, nested ones included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def largest_array(equation: JaxprEqn) -> int:
    atoms = [*equation.invars, *equation.outvars]
    sizes = [math.prod(getattr(atom.aval, "shape", ())) for atom in atoms]
    # A size that `jax.export` leaves open may be any.
    return max((sys.maxsize if is_symbolic_dim(size) else size for size in sizes), default=0)


def _is_safe(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name in _MOVES_DATA:
        return True
    if largest_array(equation) >= _LIBRARY_SIZE:
        return False
    operands: list[Any] = [atom.aval for atom in equation.invars]
    if name == "dot_general":  # Only a real product with a vector is compiled inline.
        return any(a.ndim <= 1 for a in operands) and all(a.dtype.kind == "f" for a in operands)
    if name.startswith("scatter"):  # A single update becomes a slice.
        return operands[1].ndim == 1
    return name in _COMPUTES
