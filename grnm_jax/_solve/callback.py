"""Watching a run from ordinary Python."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._codes import Step
from .._geometry.rule import Progress
from .._inputs.layout import Layout


@dataclasses.dataclass(frozen=True)
class Iteration:
    """What `callback` is given after each iteration: plain Python and NumPy values."""

    x: PyTree
    """The best point so far, shaped like `x0`."""
    fun: float
    nit: int
    nfev: int
    step: Step
    """What the iteration did."""
    simplex: np.ndarray
    """The vertices, best first, with flat parameters."""
    simplex_values: np.ndarray


def print_iteration(iteration: Iteration) -> None:
    """A `callback` that prints a table, one row per iteration."""
    if iteration.nit == 1:
        print(f"{'iteration':>9}  {'evaluations':>11}  {'best value':>14}  step")
    step = iteration.step.name.lower().replace("_", " ")
    print(f"{iteration.nit:9}  {iteration.nfev:11}  {iteration.fun:14.7g}  {step}")


@dataclasses.dataclass(frozen=True, eq=False)
class Observer:
    """Shows a user's callback each iteration, on the host."""

    callback: Callable[[Iteration], Any]
    layout: Layout

    def __call__(self, progress: Progress, step: Any) -> bool:
        progress = jax.tree.map(np.array, progress)
        ranking = progress._ranking
        iteration = Iteration(
            x=self.layout.unflatten(progress.x),
            fun=float(progress.fun),
            nit=int(progress.nit),
            nfev=int(progress.nfev),
            step=Step(int(step)),
            simplex=np.asarray(ranking.stored[ranking.order]),
            simplex_values=np.asarray(ranking.values),
        )
        answer = self.callback(iteration)
        # Only a boolean stops the run, so that `lambda it: file.write(...)` does not.
        is_boolean = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_
        return is_boolean and bool(answer)
