"""A rough model of what an objective costs on a CPU, alone and as one of several lanes.

Times are nanoseconds. Only their ratios matter, and `benchmarks/jobs.py` checks what comes of them.
"""

import math
from typing import Any, NamedTuple

from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from .fusion.rewrite import SHORT_EXPONENTIALS
from .fusion.safety import COMPUTES, MOVES_DATA, largest_array

_ARITHMETIC = 0.4
_WEIGHTS = dict(div=3, sqrt=4, rsqrt=4, exp=12, expm1=16, log=14, log1p=16, logistic=16, tanh=14)
# The C library takes these one element at a time.
_ONE_BY_ONE = set("acos asin atan atan2 cbrt cos erf erfc lgamma pow sin tan".split())
_ROUTINE, _CALLBACK = 15.0, 50_000.0
_SHORTEST_VECTOR = 24  # LLVM unrolls a shorter loop, and does not vectorise it.
_LATENCY = 0.6  # For each operation of a recurrence, which waits on the one before.
_TASK = 60.0  # For each operation outside a kernel.
_TRIPS = 20  # Of a `while`. Lanes wait for the slowest, and so make twice as many.


class Form(NamedTuple):
    lanes: int
    is_fused: bool


def cost(jaxpr: Jaxpr, form: Form, in_loop: bool = False) -> float:
    """Of one evaluation."""
    return sum(_cost_of(equation, form, in_loop) for equation in jaxpr.eqns)


def _cost_of(equation: JaxprEqn, form: Form, in_loop: bool) -> float:
    name, params, together = equation.primitive.name, equation.params, form.lanes > 1
    inner = [
        cost(jaxpr, form, in_loop or name in ("scan", "while"))
        for jaxpr in jaxprs_in_params(params)
    ]
    if name == "scan":
        return sum(inner) * (params["length"] if isinstance(params["length"], int) else _TRIPS)
    if name == "while":
        return sum(inner) * _TRIPS * (2 if together else 1)
    if name in ("cond", "custom_linear_solve"):  # Lanes take every branch.
        return sum(inner) / (1 if together and name == "cond" else len(inner))
    if inner or name in MOVES_DATA:
        return sum(inner)
    if "callback" in params or not equation.outvars:
        takes_batches = params.get("vmap_method") in ("expand_dims", "broadcast_all")
        return _CALLBACK / (form.lanes if takes_batches else 1)
    fixed = (_LATENCY * _WEIGHTS.get(name, 1) if in_loop else 0) if form.is_fused else _TASK
    return fixed / form.lanes + _work(equation, form)


def _work(equation: JaxprEqn, form: Form) -> float:
    name, size = equation.primitive.name, largest_array(equation)
    result: Any = equation.outvars[0].aval
    if name == "dot_general":
        left: Any = equation.invars[0].aval
        summed = [left.shape[axis] for axis in equation.params["dimension_numbers"][0][0]]
        counts = [*result.shape, *summed]
        size = math.prod(counts) if all(isinstance(count, int) for count in counts) else size
    elif name in _ONE_BY_ONE or name not in COMPUTES:
        return _ROUTINE * size
    itemsize = getattr(result.dtype, "itemsize", 8)
    per_vector = 16 / itemsize
    is_vectorised = size >= _SHORTEST_VECTOR or form.lanes > 1
    is_vectorised |= (
        name == "exp" and form.is_fused and size in SHORT_EXPONENTIALS.get(itemsize, ())
    )
    return _ARITHMETIC * _WEIGHTS.get(name, 1) * size / (per_vector if is_vectorised else 1)
