"""Reading `fixed` and `tied`. A method never sees those parameters."""

from typing import Any

import equinox as eqx
import numpy as np

from .._trees import replace
from .._types import Vector
from .layout import Held, Layout
from .names import ByName, listed
from .ties import Tie, Ties


class ReadTies(eqx.Module):
    """Those of a `Held`, to pass to `with_held` again."""

    function: Any
    positions: tuple[int, ...] = eqx.field(static=True)


def with_held(
    layout: Layout,
    start: Vector,
    bounds: tuple[Vector | None, Vector | None],
    fixed: ByName | None,
    tied: ByName | ReadTies | None,
) -> Layout:
    if fixed is None and tied is None:
        return layout
    ties = _read_ties(layout, tied) if isinstance(tied, ByName) else tied or ReadTies(None, ())
    require_apart(layout, fixed, "fixed", ties.positions, "tied")
    taken = {*positions_of(layout, fixed, "fixed"), *ties.positions}
    free = tuple(k for k in range(layout.size) if k not in taken)
    if not free:
        raise ValueError("`fixed` and `tied` leave no parameter free. Leave at least one out.")
    return replace(layout, held=Held(start, *bounds, ties.function, free, ties.positions))


def positions_of(layout: Layout, names: ByName | None, option: str) -> list[int]:
    found = {} if names is None else names.find(layout.positions, option)
    return sorted({int(k) for own in found.values() for k in own.ravel()})


def require_apart(
    layout: Layout, names: ByName | None, option: str, others: tuple[int, ...], other_option: str
) -> None:
    found = {} if names is None else names.find(layout.positions, option)
    if both := [repr(name) for name, own in found.items() if np.isin(own, others).any()]:
        raise ValueError(
            f"{listed(both)} cannot be both `{option}` and `{other_option}`. Keep it in one."
        )


def _read_ties(layout: Layout, tied: ByName) -> ReadTies:
    ties, positions = [], ()
    for name, own in tied.find(layout.positions, "tied").items():
        if np.isin(own, positions).any():
            raise ValueError(f"`tied` has {name!r} twice, under different names.")
        ties.append(Tie(tied.values[name], name, own.shape, tuple(own.ravel().tolist())))
        positions += ties[-1].positions
    return ReadTies(Ties(tuple(ties)), positions)
