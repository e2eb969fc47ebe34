"""Solving with a plain Python objective, in float64 whatever JAX's setting is."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._api.ask_tell import init
from .._codes import Status
from .._inputs.functions import read_value
from .._schedules.host import Report, host_device, run_on_host


class Result(NamedTuple):
    x: np.ndarray
    fun: float
    nfev: int
    nit: int
    status: Status
    """RUNNING if `watch` stopped the run."""
    simplex: np.ndarray
    simplex_values: np.ndarray
    noise: float


def solve(
    fun: Callable[[np.ndarray], Any],
    x0: np.ndarray,
    watch: Callable[[Report], bool] | None,
    **options: Any,
) -> Result:
    def objective(x: np.ndarray) -> float:
        value = fun(x)
        if isinstance(value, float):
            return value
        value = np.asarray(value) if isinstance(value, list | jax.Array) else value
        return float(read_value(value, np.dtype(float), "The objective must return"))

    with jax.enable_x64(True), jax.default_device(host_device()):
        state = init(x0, **options)
    run = run_on_host(state._setup, state._run, objective, watch)
    tally, ranking = run.tally, jax.tree.map(np.array, run.walk.ranking)
    return Result(
        np.array(tally.x),
        float(tally.fun),
        int(tally.nfev),
        int(tally.nit),
        Status(int(run.status)),
        ranking.stored[ranking.order],
        np.where(np.isnan(ranking.values), np.inf, ranking.values),
        float(tally.noise),
    )
