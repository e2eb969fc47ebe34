"""What `schedule="auto"` does with an objective. `benchmarks/schedules.py` has the evidence."""

from typing import Literal, TypeAlias

import jax

from .._traced import Traced
from .fusion import can_fuse, equations, largest_array

Schedule: TypeAlias = Literal["auto", "serial", "lockstep"]

# Up to this size, calling a library routine costs more than the routine itself.
_SMALL, _SHORT_SORT = 4096, 16
_SORTS = {"sort", "top_k"}
# A batch of these is no faster than one at a time, or must wait for its slowest member.
_GAINS_NOTHING = {"while", "io_callback", "debug_callback", "debug_print"}


def narrow(objective: Traced) -> Schedule:
    """A schedule for every platform, or "auto" for serial on a CPU and lockstep elsewhere."""
    if can_fuse(objective.jaxpr):
        return "auto"
    x = objective.jaxpr.invars[-1]
    try:
        jax.eval_shape(lambda x: jax.vmap(objective)(x[None]), x.aval)
    except (NotImplementedError, ValueError):  # Such as a callback without a `vmap_method`.
        return "serial"
    steps = list(equations(objective.jaxpr))
    if any(step.params.get("vmap_method") in ("expand_dims", "broadcast_all") for step in steps):
        return "lockstep"
    one_at_a_time = any(
        step.primitive.name in _GAINS_NOTHING
        or "vmap_method" in step.params
        or largest_array(step) > (_SHORT_SORT if step.primitive.name in _SORTS else _SMALL)
        for step in steps
    )
    return "auto" if one_at_a_time else "lockstep"
