"""The convergent Nelder-Mead variant of Price, Coope and Byatt."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from .._checks import Requirement
from .._codes import Step
from .._geometry.orthogonal import orthogonalise
from .._geometry.region import Region
from .._geometry.rule import Rule
from .._geometry.vertices import norm, sides
from .._trees import first_match, replace, select, switch, update_if
from .._types import Basis, Count, Flag, Scalar, Setting, Vector, Vertices
from . import walk as moves
from .base import Method, Plan, classic_requirements, end_or, published_rule, within
from .walk import Walk

# Files hold these numbers.
CLASSIC, PSEUDO_EXPAND, FRAME, START = range(4)

_LEAST_DETERMINANT = 1e-18
_LONGEST_SIDE = 1000.0


class Memory(eqx.Module):
    stage: Count
    size: Scalar
    """The frame size h."""
    descent: Scalar
    """The sufficient descent ε."""
    basis: Basis
    """The reshaped side vectors, divided by h."""
    misshapen: Flag
    reshaped: Flag
    centre: Vector
    centre_value: Scalar


class SufficientDescent(Method[Memory]):
    """Nelder-Mead steps while they lower the worst value enough; otherwise shrinking frames.

    This is "SDNMA" in the GRNM paper's Table 1, and has that paper's stopping rule.

    Reference: Price, Coope and Byatt, Journal of Optimization Theory and Applications 113, 2002.
    """

    reflect: Setting = 1.0
    expand: Setting = 2.0
    outer_contract: Setting = 0.5
    inner_contract: Setting = -0.5
    shrink: Setting = 0.25
    """The factor on the frame size h after a frame without sufficient descent."""
    power: Setting = 4.5
    """The descent that counts as sufficient is proportional to h to this power."""

    def _requirements(self) -> Iterator[Requirement]:
        yield from classic_requirements(self)
        yield from within("shrink", self.shrink, 0, 1)
        yield from within("power", self.power, 1, jnp.inf)

    def _default_rule(self, dtype: Any) -> Rule:
        return published_rule(dtype)

    def _start(self, simplex: Vertices, region: Region) -> tuple[Walk, Memory]:
        walk, one, no = moves.first_walk(simplex, 1), jnp.ones((), simplex.dtype), jnp.bool(False)
        return walk, Memory(jnp.int32(START), one, one, sides(simplex), no, no, simplex[0], one)

    def _tell(self, walk: Walk, memory: Memory, region: Region, value: Scalar) -> Walk:
        new = moves.advance(walk, value, self, region.clip)
        too_little = walk.values[-1] - new.values[-1] <= memory.descent
        stalls = moves.is_classic(walk) & new.ended & too_little
        return replace(new, move=jnp.where(stalls, moves.PLAN, new.move))

    def _plan(self, walk: Walk, memory: Memory, region: Region, small: Flag) -> Plan:
        was = memory.stage
        memory = update_if(was == CLASSIC, lambda: _check_shape(walk, memory), memory)
        descended = walk.values[0] < memory.centre_value - memory.descent
        stage = first_match(
            ((was == CLASSIC) & memory.misshapen, FRAME),
            ((was == CLASSIC) | (was == FRAME), PSEUDO_EXPAND),
            ((was == START) | descended, CLASSIC),
            default=FRAME,
        )
        gaps = walk.values[1:] - walk.values[0]
        first_descent = jnp.mean(jnp.where(jnp.isfinite(gaps), gaps, 0)) / 100
        memory = replace(
            memory, stage=stage, descent=jnp.where(was == START, first_descent, memory.descent)
        )
        memory = select(stage == FRAME, self._next_frame(walk, memory), memory)

        def evaluate_frame() -> Walk:
            points = memory.centre[None] + memory.size * memory.basis
            return moves.fill(walk, region.clip(points), Step.POLL)

        branches = [
            lambda: moves.reflect(walk, self.reflect, region.clip),
            lambda: moves.pseudo_expand(walk, memory.centre, self, region.clip),
            evaluate_frame,
        ]
        return end_or(walk, memory, region, small, switch(stage, branches, walk))

    def _next_frame(self, walk: Walk, memory: Memory) -> Memory:
        """Use the reshaped basis if that has not happened yet; if it has, reverse and shrink."""
        smaller = replace(
            memory,
            basis=-memory.basis,
            size=self.shrink * memory.size,
            descent=self.shrink**self.power * memory.descent,
        )
        memory = select(memory.reshaped, smaller, memory)
        centred = dict(centre=walk.best, centre_value=walk.values[0])
        return replace(memory, reshaped=jnp.asarray(True), **centred)


def _check_shape(walk: Walk, memory: Memory) -> Memory:
    basis = sides(walk.simplex) / memory.size
    directions, heights = orthogonalise(basis)
    flat = jnp.sum(jnp.log(heights)) <= jnp.log(_LEAST_DETERMINANT)
    lengths = jnp.minimum(jnp.maximum(heights, jnp.mean(heights) / 10), _LONGEST_SIDE)
    return replace(
        memory,
        basis=directions * lengths[:, None],
        misshapen=flat | (jnp.max(norm(basis)) > _LONGEST_SIDE),
        reshaped=False,
        centre=walk.best,
        centre_value=walk.values[0],
    )
