"""A `Custom` rule's function is static, so its compiled code must be kept from going stale."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from .._checks import is_traced
from .._geometry.ranking import Ranking
from .._geometry.rule import Progress, Rule
from .._trees import replace
from ..stop import Custom
from .computation import closed_computation
from .snapshot import snapshot


@dataclasses.dataclass(frozen=True)
class _Snapshotted:
    """A function that equals another only while all that they read is the same."""

    function: Callable[..., Any] = dataclasses.field(compare=False)
    seen: Hashable

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)


def with_snapshots(rule: Rule, simplex_shape: tuple[int, int], dtype: np.dtype) -> Rule:
    def wrap(part: Any) -> Any:
        if not isinstance(part, Custom) or isinstance(part.function, _Snapshotted):
            return part
        seen = snapshot(part.function) or _computed_by(part, np.zeros(simplex_shape, dtype))
        return replace(part, function=_Snapshotted(part.function, seen))

    return jax.tree.map(wrap, rule, is_leaf=lambda part: isinstance(part, Custom))


def _computed_by(rule: Custom, simplex: Any) -> Hashable:
    x, value, count = simplex[0], simplex[0, 0], np.int32(0)
    progress: Any = (x, value, count, count, count, value, x, Ranking.of(simplex, simplex[:, 0]))
    closed = jax.make_jaxpr(lambda parts: rule._test(Progress(*parts)))(progress)
    return object() if is_traced(closed.consts) else closed_computation(closed)
