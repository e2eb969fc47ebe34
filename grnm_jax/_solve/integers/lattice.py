"""A pattern search on the integers, whose directions turn to follow a valley.

Adding a whole multiple of one direction to another keeps every integer point in reach. It is done
where that lessens the rise, as in Gauss's reduction of a lattice's basis.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._geometry.conjugate import mixed
from ..._types import Basis, Flag, Scalar, Vector
from .stencil import Reading

_LESS = 0.9  # A smaller gain in a direction's rise is not worth another poll.
_LONGER, _FLAT_LONGER = 2.0, 4.0


class Lattice(NamedTuple):
    basis: Basis
    strides: Vector
    is_probed: Bool[Array, " d"]
    """The directions along which the value has been seen to change."""

    @staticmethod
    def of(basis: Basis) -> "Lattice":
        return Lattice(basis, jnp.ones_like(basis[0]), jnp.zeros_like(basis[0], bool))

    @property
    def steps(self) -> Array:
        return jnp.stack([self.strides, -self.strides])


def adapted(old: Lattice, reading: Reading, slack: Scalar, reach: Vector) -> tuple[Lattice, Flag]:
    """Also whether another poll around the same point would show nothing new.

    `reach`: how far it is worth looking along each axis, for a value that does not change.
    """
    falls, is_level = jnp.any(reading.singles < 0, axis=0), jnp.abs(reading.singles) <= slack
    may_grow = jnp.all(old.strides[:, None] * jnp.abs(old.basis) <= reach[None], axis=1)
    is_flat = jnp.any(is_level, axis=0) & ~old.is_probed & may_grow & ~falls
    strides = jnp.where(is_flat, _FLAT_LONGER * old.strides, jnp.ceil(old.strides / _LONGER))
    strides = jnp.where(falls, _LONGER * old.strides, strides)
    multiples = _reduction(reading, (old.strides == 1) & (strides == 1), slack)
    multiples = _along_gain(reading, ~falls, old.strides, multiples)
    is_spent = jnp.all((old.strides == 1) & (strides == 1)) & jnp.all(multiples == 0)
    basis = old.basis + mixed(multiples, old.basis)
    return Lattice(basis, strides, ~(is_flat | falls)), is_spent


def _along_gain(reading: Reading, fails_alone: Array, strides: Vector, otherwise: Basis) -> Basis:
    """A pair that gains where neither of its steps does takes the steeper one's place."""
    rises = jnp.sum(reading.singles, axis=0)
    is_usable = fails_alone[:, None] & fails_alone[None] & (strides[:, None] == strides[None])
    pairs = jnp.where((is_usable & (rises[:, None] >= rises[None]))[None, None], reading.pairs, 0)
    first, second, i, j = jnp.unravel_index(jnp.argmin(pairs), pairs.shape)
    multiples = jnp.zeros_like(otherwise).at[i, j].set(jnp.where(first == second, 1, -1))
    return jnp.where(jnp.min(pairs) < 0, multiples, otherwise)


def _reduction(reading: Reading, is_usable: Array, slack: Scalar) -> Basis:
    """For each direction, the multiple of one gentler direction to add to it."""
    rises, pairs = jnp.sum(reading.singles, axis=0), reading.pairs
    own, ahead, behind = rises[:, None], pairs[0, 0] + pairs[1, 1], pairs[0, 1] + pairs[1, 0]
    slope, bend = (ahead - behind) / 2, ahead + behind - 2 * own
    # The rise is never negative. A parabola that would be is a straight flank, as beside a kink.
    is_curved = slope**2 <= 2.5 * bend * own
    multiples = jnp.round(jnp.where(is_curved, -slope / bend, -own / slope))
    gains = -multiples * (slope + jnp.where(is_curved, bend * multiples / 2, 0))
    is_sound = (gains > (1 - _LESS) * own) & (jnp.minimum(ahead, behind) < own - 4 * slack)
    is_sound &= (rises[None] < own) | ((rises[None] == own) & jnp.tri(len(rises), k=-1, dtype=bool))
    gains = jnp.where(
        is_sound & is_usable[:, None] & is_usable[None] & jnp.isfinite(gains), gains, 0
    )
    is_best = jnp.arange(len(rises))[None] == jnp.argmax(gains, axis=1)[:, None]
    return jnp.where(is_best & (gains > 0), multiples, 0)
