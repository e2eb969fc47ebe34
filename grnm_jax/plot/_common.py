"""What the plots share."""

import math
from typing import Any

import numpy as np

from .._solve.solution import Solution
from .._sweep.saved import SavedSweep


def pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ModuleNotFoundError as error:
        raise ImportError("Plots need matplotlib: `pip install matplotlib`.") from error
    return pyplot


def batch_shape(sol: Solution | SavedSweep) -> tuple[int, ...]:
    return sol.shape if isinstance(sol, SavedSweep) else np.shape(sol.status)


def one_run(sol: Solution | SavedSweep, index: Any) -> tuple[Solution, int]:
    """And its position in the flattened batch."""
    shape = batch_shape(sol)
    position = np.arange(math.prod(shape)).reshape(shape)[index]
    if np.ndim(position):
        raise ValueError(f"`index` must pick one of the runs, whose batch shape is {shape}.")
    return sol[index], int(position)
