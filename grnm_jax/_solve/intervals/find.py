"""The program that adds intervals to a finished run."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..._codes import Status
from ..._inputs.intervals import Profiling
from ..._inputs.layout import flat_parameters
from ..._trees import replace, select
from ..._types import Flag
from ..refits import Problem, Refit, side_by_side
from ..result.interval import Interval
from ..solution import Solution
from .bootstrap import bootstrap
from .fit import Fit
from .profile import profile


class Pending(NamedTuple):
    """What a pass without the fallback leaves to one with it. Most calls never compile that."""

    is_due: Flag
    samples: Refit | None


def find_interval(
    problem: Problem,
    run: Solution,
    falls_back: bool,
    earlier: tuple[Interval, Pending] | None,
) -> tuple[Interval, Pending | None]:
    layout, settings = problem.request.layout, problem.intervals
    assert settings is not None
    wanted = run.status == int(Status.CONVERGED) if earlier is None else earlier[1].is_due
    x, errors = (flat_parameters(a, ()).astype(layout.dtype) for a in (run.x, run.stderr))
    x = jnp.where(wanted, layout.free_part(x), problem.request.x0)
    numbers = lax.stop_gradient((x, run.fun, errors, run.correlation, run.dof, run._doubt))
    fit = Fit(problem, *numbers, wanted, falls_back and problem.may_fall_back)

    each = side_by_side(_flat_interval, settings.refits)
    flat, pending = each(fit, earlier and earlier[1].samples)
    vectors = {name: getattr(flat, name) for name in ("low", "high", "better_x")}
    found = replace(flat, **jax.tree.map(layout.parameters, vectors))
    return found if earlier is None else select(wanted, found, earlier[0]), pending


def _flat_interval(fit: Fit, samples: Refit | None) -> tuple[Interval, Pending | None]:
    settings: Any = fit.problem.intervals
    if isinstance(settings, Profiling):
        interval, is_due = profile(fit, settings)
    else:
        interval, refits = bootstrap(fit, settings, samples)
        is_due, samples = jnp.any(refits.is_uncertified), refits
    is_last = fit.falls_back or not fit.problem.may_fall_back
    return interval, None if is_last else Pending(is_due, samples)
