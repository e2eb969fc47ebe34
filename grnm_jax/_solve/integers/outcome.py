"""The result of the last run, with what the search knows."""

import jax.numpy as jnp
import numpy as np

from ..._codes import Doubt, Status
from ..._inputs.layout import flat_parameters
from ..._trees import first_match, replace
from ..refits import Problem
from ..solution import Solution
from .search import Search


def with_search(problem: Problem, run: Solution, search: Search) -> Solution:
    layout, positions = problem.request.layout, np.array(problem.request.integers)
    is_lost = run.success & (search.status != int(Status.CONVERGED))
    status = first_match((is_lost, search.status), default=run.status)
    assert run._sample is not None
    varied = jnp.sum(problem.box.widths[positions] > 0, dtype=jnp.int32)
    run = replace(
        run,
        status=status,
        success=run.success & ~is_lost,
        stopped_by={name: met & ~is_lost for name, met in run.stopped_by.items()},
        nfev=run.nfev + search.nfev,
        _sample=replace(run._sample, free=run._sample.free + varied),
    )
    if run.covariance is None:
        return run
    whole = positions if layout.held is None else np.array(layout.held.free)[positions]
    is_whole = np.isin(range(layout.whole.size), whole) & (problem.covariance != "along_active")
    is_unknown = is_whole | is_lost
    errors = jnp.where(is_unknown, jnp.nan, flat_parameters(run.stderr, ()))
    return replace(
        run,
        covariance=jnp.where(is_unknown[:, None] | is_unknown[None], jnp.nan, run.covariance),
        stderr=layout.parameters(errors),
        _doubt=first_match((is_lost, Doubt.NO_MINIMUM), default=run._doubt),
    )
