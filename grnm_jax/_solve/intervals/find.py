"""The program that adds intervals to a finished run."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ..._codes import Status
from ..._inputs.functions import Objective
from ..._inputs.intervals import Profiling, Resampling
from ..._inputs.layout import flat_parameters
from ..._inputs.options import Driver, Request
from ..._schedules.in_blocks import in_blocks
from ..._schedules.sharding import on_each_device
from ..._trees import replace, select
from ..._types import Flag
from ..result.interval import Interval
from ..solution import Solution
from .bootstrap import bootstrap
from .profile import profile
from .refit import Fit, Refit

# How many refits go side by side. On a CPU, each step has a fixed cost of about ten of them.
_CPU_REFITS, _ACCELERATOR_REFITS = 128, 65536


class Pending(NamedTuple):
    """What a pass without the fallback leaves to one with it. Most calls never compile that."""

    is_due: Flag
    samples: Refit | None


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
    pending: Pending | None,
) -> tuple[Interval, Pending | None]:
    """With `pending`, the run holds the interval of the earlier pass."""
    arrays, rest = eqx.partition((fun, request, args, run), eqx.is_array_like)
    arrays = lax.stop_gradient(jax.tree.map(jnp.asarray, arrays))
    fun, request, args, run = eqx.combine(arrays, rest)
    layout, settings = request.layout, driver.intervals
    wanted = run.status == int(Status.CONVERGED) if pending is None else pending.is_due
    x, errors = (flat_parameters(a, ()).astype(layout.dtype) for a in (run.x, run.stderr))
    x = jnp.where(wanted, x if layout.held is None else layout.held.free_part(x), request.x0)
    numbers = x, run.fun, errors, run.correlation, run.dof
    fit = Fit(fun, request, args, *numbers, driver.schedule, driver.scatter, falls_back)

    assert settings is not None
    most = _CPU_REFITS if jax.default_backend() == "cpu" else _ACCELERATOR_REFITS
    each = in_blocks(functools.partial(_flat_interval, settings), max(1, most // settings.refits))
    seed = jnp.asarray(settings.seed) if isinstance(settings, Resampling) else None
    flat, left = each(fit, seed, Pending(wanted, pending and pending.samples))
    vectors = {name: getattr(flat, name) for name in ("low", "high", "better_x")}
    found: Any = replace(flat, **jax.tree.map(layout.parameters, vectors))
    return found if pending is None else select(wanted, found, run.interval), left


def _flat_interval(
    settings: Profiling | Resampling, fit: Fit, seed: Any, given: Pending
) -> tuple[Interval, Pending | None]:
    if isinstance(settings, Profiling):
        interval, is_due = profile(fit, settings, given.is_due)
        samples = None
    else:
        interval, samples = bootstrap(fit, settings._replace(seed=seed), *given)
        is_due = jnp.any(samples.is_uncertified)
    return interval, Pending(is_due, samples) if may_fall_back(
        fit.request
    ) and not fit.falls_back else None
