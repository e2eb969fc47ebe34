"""GRNM as an optimistix minimiser."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx

from .._api.ask_tell import init
from .._api.minimize import resume
from .._codes import Status
from .._methods.grnm import GRNM
from .._solve.state import State, with_aux
from ..stop import Tolerance

_SIMPLICES_PER_STEP = 10


class OptimistixGRNM(optx.AbstractMinimiser):
    """A solver for `optimistix.minimise` and `optimistix.least_squares`.

    `rtol` and `atol` apply to each parameter and to the value. Tolerances too fine for the dtype
    count as met at its precision. One of optimistix's steps is up to 10 (n + 1) evaluations.
    `options` may hold `lower`, `upper` and `step`.
    """

    rtol: float
    atol: float
    norm: Callable[..., Any] = optx.max_norm
    """Only the max norm is supported."""
    method: GRNM = eqx.field(default_factory=GRNM)

    def __check_init__(self) -> None:
        if self.norm is not optx.max_norm:
            raise ValueError("OptimistixGRNM: `norm` must be `optimistix.max_norm`.")

    def init(
        self, fn: Any, y: Any, args: Any, options: Any, f_struct: Any, aux_struct: Any, tags: Any
    ) -> State:
        rule = Tolerance(xatol=self.atol, xrtol=self.rtol, fatol=self.atol, frtol=self.rtol)
        given = {name: options[name] for name in ("lower", "upper", "step") if name in options}
        state = init(y, method=self.method, stop=rule, **given)
        # Wrapped, so that an aux of None still counts as one.
        aux = [jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), aux_struct)]
        return with_aux(state, aux)

    def step(
        self, fn: Any, y: Any, args: Any, options: Any, state: State, tags: Any
    ) -> tuple[Any, State, Any]:
        budget = state._run.tally.nfev + _SIMPLICES_PER_STEP * (state._layout.size + 1)
        sol = resume(_with_wrapped_aux, state, (fn, [args]), max_evals=budget)
        assert sol.state is not None
        return sol.x, sol.state, sol.aux[0]

    def terminate(
        self, fn: Any, y: Any, args: Any, options: Any, state: State, tags: Any
    ) -> tuple[jax.Array, optx.RESULTS]:
        status = state._run.status
        ended = state.done & (status != int(Status.MAX_EVALS))
        settled = (status == int(Status.CONVERGED)) | (status == int(Status.PRECISION_LIMIT))
        invalid = (status == int(Status.NO_FINITE_VALUE)) | (status == int(Status.INVALID_INPUT))
        results = optx.RESULTS
        failure = results.where(invalid, results.nonfinite, results.nonlinear_divergence)
        return ended, results.where(ended & ~settled, failure, results.successful)

    def postprocess(
        self,
        fn: Any,
        y: Any,
        aux: Any,
        args: Any,
        options: Any,
        state: State,
        tags: Any,
        result: Any,
    ) -> tuple[Any, Any, Any]:
        return y, aux, {"nfev": state._run.tally.nfev}


def _with_wrapped_aux(y: Any, fn: Any, args: list[Any]) -> tuple[Any, list[Any]]:
    value, aux = fn(y, args[0])
    return value, [aux]
