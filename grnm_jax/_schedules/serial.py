"""The serial schedule: one run after another, with real branches."""

import jax
import jax.numpy as jnp
from jax import lax

from .._geometry.vertices import row
from .._traced import Traced
from .._trees import repeat_while
from .._types import Count, Flag
from . import blocks, machine
from .machine import Run, Setup


def run_serial(objective: Traced, setup: Setup, first: Run, lanes: int = 1) -> Run:
    """With several `lanes`, the vector units evaluate so many points of a block at once.

    Some of those may not be asked for after all, so the objective must have no side effects.
    """

    def evaluate(run: Run) -> Run:
        if lanes == 1:
            return machine.tell(setup, run, *objective.at_call(run.tally.nfev)(run.walk.trial))
        points = blocks.next_points(setup, run, lanes, in_turn=True)
        results = blocks.evaluate(objective, run, points)

        def goes_on(carry: tuple[Run, Count]) -> Flag:
            run, lane = carry
            foreseen = jnp.all(run.walk.trial == row(points, lane))
            return (lane == 0) | (foreseen & (lane < lanes) & ~run.waiting)

        def tell(carry: tuple[Run, Count]) -> tuple[Run, Count]:
            result = jax.tree.map(lambda leaf: row(leaf, carry[1]), results)
            return machine.tell(setup, carry[0], *result), carry[1] + 1

        return repeat_while(goes_on, tell, (run, jnp.int32(0)), run)[0]

    # Each condition reads two arrays. Given one, XLA would copy the loop's whole body a dozen
    # times over, in search of a counter.
    def stretch(run: Run) -> Run:
        run = lax.while_loop(lambda run: run.running & ~run.waiting, evaluate, run)
        return machine.attend(setup, run)

    return lax.while_loop(lambda run: run.running | run.waiting, stretch, first)
