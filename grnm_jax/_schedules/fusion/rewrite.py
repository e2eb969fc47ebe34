"""Writing out a trace's small library calls in plain operations, which a kernel can hold."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import ShapedArray, eval_jaxpr
from jax.export import is_symbolic_dim
from jax.extend.core import Jaxpr, JaxprEqn

from . import algebra, elementary, sorting
from .safety import LIBRARY_SIZE, is_safe

# Beyond these, the library's better algorithm outweighs the cost of calling it.
_LONGEST_SORT, _LARGEST_MATRIX = 256, 24
_FEWEST_LOGARITHMS = 8
# By the size of an element. LLVM would unroll a loop over so few, and not vectorise it.
SHORT_EXPONENTIALS = {4: range(8, 40), 8: range(8, 24)}


def rewritten(jaxpr: Jaxpr) -> Jaxpr:
    equations = [_equation(equation) for equation in jaxpr.eqns]
    return jaxpr if _same(equations, jaxpr.eqns) else jaxpr.replace(eqns=equations)


def _equation(equation: JaxprEqn) -> JaxprEqn:
    types: list[Any] = [atom.aval for atom in equation.invars]
    function = _stand_in(equation, types)
    if function is not None and all(map(_is_plain, types)):
        with jax.disable_jit(False):
            (call,) = jax.make_jaxpr(jax.jit(function))(*types).eqns
        equation = call.replace(invars=equation.invars, outvars=equation.outvars)
    params = {name: _within(value) for name, value in equation.params.items()}
    if _same(params.values(), equation.params.values()):
        return equation
    return equation.replace(params=params)


def _within(value: Any) -> Any:
    if type(value) is tuple:
        parts = tuple(map(_within, value))
        return value if _same(parts, value) else parts
    if isinstance(value, Jaxpr):
        return rewritten(value)
    if hasattr(value, "eqns"):  # Before JAX 0.12, a closed jaxpr is a wrapper.
        jaxpr = rewritten(value.jaxpr)
        return value if jaxpr is value.jaxpr else value.replace(jaxpr=jaxpr)
    return value


def _same(first: Any, second: Any) -> bool:
    return all(a is b for a, b in zip(first, second, strict=True))


def _is_plain(array: Any) -> bool:
    """Real, not empty, of a known size, and the same on every device."""
    if not isinstance(array, ShapedArray) or array.manual_axis_type.varying:
        return False
    real = array.dtype in (jnp.float32, jnp.float64, jnp.int32, jnp.int64)
    sized = all(isinstance(size, int) and size > 0 for size in array.shape)
    return real and sized and not any(array.sharding.spec)


def _stand_in(equation: JaxprEqn, types: list[Any]) -> Callable[..., Any] | None:
    params = equation.params
    if any(map(is_symbolic_dim, getattr(types[0], "shape", ()) if types else ())):
        return None
    match equation.primitive.name:
        case "dot_general" if not is_safe(equation):
            result: Any = equation.outvars[0].aval
            axes = params["dimension_numbers"]
            terms = math.prod(types[0].shape[axis] for axis in axes[0][0])
            is_small = not is_symbolic_dim(result.size) and result.size * terms < LIBRARY_SIZE
            if is_small and all(operand.dtype == result.dtype for operand in types):
                return functools.partial(algebra.product, axes=axes)
        case "sort" if params["num_keys"] == 1:
            if types[0].shape[params["dimension"]] <= _LONGEST_SORT:
                return functools.partial(sorting.sort, axis=params["dimension"])
        case "top_k" if 0 < params["k"] <= types[0].shape[params["axis"]] <= _LONGEST_SORT:
            return functools.partial(sorting.top, k=params["k"], axis=params["axis"])
        case "cholesky" if types[0].shape[-1] <= _LARGEST_MATRIX:
            return algebra.cholesky
        case "lu" if types[0].shape[-2] == types[0].shape[-1] <= _LARGEST_MATRIX:
            return algebra.lu
        case "triangular_solve" if types[0].shape[-1] <= _LARGEST_MATRIX:
            return functools.partial(algebra.solve_triangular, **params)
        case "custom_linear_solve":
            return functools.partial(_solve, **params)
        case "reshard" if not any(params["dst_sharding"].spec):  # `shard_map` leaves these.
            return jnp.copy
        case "log" if types[0].dtype == jnp.float64 and types[0].size >= _FEWEST_LOGARITHMS:
            return elementary.log
        case "exp" if types[0].size in SHORT_EXPONENTIALS.get(types[0].dtype.itemsize, ()):
            return elementary.exp
    return None


def _solve(*operands: jax.Array, const_lengths: Any, jaxprs: Any) -> list[jax.Array]:
    """The other three functions of a linear solve serve only its derivatives."""
    first = const_lengths.matvec + const_lengths.vecmat
    used = *operands[first : first + const_lengths.solve], *operands[sum(const_lengths) :]
    return eval_jaxpr(jaxprs.solve.jaxpr, jaxprs.solve.consts, *used)
