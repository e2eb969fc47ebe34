"""The program that adds intervals to a finished run."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ..._codes import Status
from ..._inputs.functions import Objective
from ..._inputs.intervals import Profiling
from ..._inputs.layout import flat_parameters
from ..._inputs.options import Driver, Request
from ..._schedules.sharding import on_each_device
from ..._trees import replace, select
from ..._types import Flag
from ..result.interval import Interval
from ..solution import Solution
from .bootstrap import bootstrap
from .profile import profile
from .refit import Fit


def may_fall_back(request: Request) -> bool:
    return getattr(request.method, "fallback", True)


@on_each_device
def find_interval(
    fun: Objective,
    request: Request,
    args: Any,
    driver: Driver,
    run: Solution,
    falls_back: bool,
    again: Flag | None,
) -> tuple[Interval, Flag]:
    """A run's interval, and whether it must be sought again with the fallback.

    `again`: that flag from an earlier call, whose interval the run holds.
    """
    arrays, rest = eqx.partition((fun, request, args, run), eqx.is_array_like)
    arrays = lax.stop_gradient(jax.tree.map(jnp.asarray, arrays))
    fun, request, args, run = eqx.combine(arrays, rest)
    layout, wanted = request.layout, run.status == int(Status.CONVERGED)
    wanted = wanted if again is None else again
    whole, errors = (flat_parameters(a, ()).astype(layout.dtype) for a in (run.x, run.stderr))
    x = jnp.where(
        wanted, whole if layout.held is None else layout.held.free_part(whole), request.x0
    )
    fit = Fit(
        *(fun, request, args, x, run.fun, errors, run.correlation, run.dof),
        *(driver.schedule, driver.scatter, falls_back),
    )
    settings: Any = driver.intervals
    flat, is_open = (profile if isinstance(settings, Profiling) else bootstrap)(
        fit, settings, wanted
    )
    vectors = {name: getattr(flat, name) for name in ("low", "high", "better_x")}
    found = replace(flat, **jax.tree.map(layout.parameters, vectors))
    return (found if again is None else select(again, found, run.interval)), is_open
