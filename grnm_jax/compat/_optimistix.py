"""GRNM as an optimistix minimiser."""

import traceback
from collections.abc import Callable
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import optimistix as optx
from jax import lax
from jax.flatten_util import ravel_pytree

from .._api.ask_tell import init
from .._api.minimize import resume
from .._codes import Status
from .._geometry.precision import default_accuracy, magnitude
from .._methods.grnm import GRNM
from .._schedules.machine import expecting
from .._solve.solve import differentiable_point
from .._solve.state import State
from .._trees import replace, select
from ..stop import Tolerance

_SIMPLICES_PER_STEP = 10


class OptimistixGRNM(optx.AbstractMinimiser):
    """A solver for `optimistix.minimise` and `optimistix.least_squares`.

    `rtol` and `atol` apply to each parameter and to the value. Tolerances too fine for the dtype
    count as met at its precision. One of optimistix's steps is up to 10 (n + 1) evaluations.
    `options` may hold `lower`, `upper` and `step`. Where a bound holds the solution, differentiate
    with `RecursiveCheckpointAdjoint`: the default adjoint raises an error there.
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
        return replace(state, _run=expecting(state._run, [aux_struct]))

    def step(
        self, fn: Any, y: Any, args: Any, options: Any, state: State, tags: Any
    ) -> tuple[Any, State, Any]:
        # optimistix pairs a step's aux with the point before it. So the first step only evaluates
        # the start, and a last one, which evaluates nothing, reports on the result.
        before = state._run.tally
        budget = jnp.where(
            before.nfev == 0, 1, before.nfev + _SIMPLICES_PER_STEP * (before.x.size + 1)
        )
        problem = _Problem(
            fn, args, jax.tree.structure(y), tuple(map(jnp.shape, jax.tree.leaves(y)))
        )
        arrays, others = eqx.partition(problem, eqx.is_array)
        constant = eqx.combine(lax.stop_gradient(arrays), others)
        sol = resume(constant, lax.stop_gradient(state), max_evals=budget)
        assert sol.state is not None
        aux = select(before.nfev == 0, sol.aux, before.aux)
        bounds = [options.get(name) for name in ("lower", "upper")]
        new = problem.as_given(_best_point((problem, bounds), sol.state))
        if state._setup.region.is_bounded and _is_differentiated_implicitly():
            _refuse_a_bound(sol.state)
        return new, sol.state, aux[0]

    def terminate(
        self, fn: Any, y: Any, args: Any, options: Any, state: State, tags: Any
    ) -> tuple[jax.Array, optx.RESULTS]:
        status = state._run.status
        reported = ~jnp.any(jnp.abs(ravel_pytree(y)[0] - state._run.tally.x) > 0)
        ended = state.done & (status != int(Status.MAX_EVALS)) & reported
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
        return y, state._run.tally.aux[0], {"nfev": state._run.tally.nfev}


class _Problem(eqx.Module):
    """optimistix's function, of the parameters in the form that `minimize` gives them."""

    fn: Any
    args: Any
    structure: Any = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def __call__(self, x: Any) -> tuple[Any, list[Any]]:
        value, aux = self.fn(self.as_given(x), self.args)
        return value, [aux]

    def as_given(self, x: Any) -> Any:
        """Each list of numbers, which has become an array, is a list again."""
        leaves: list[Any] = []
        for leaf in jax.tree.leaves(x):
            leaves += [leaf] if leaf.shape == self.shapes[len(leaves)] else list(leaf.ravel())
        return self.structure.unflatten(leaves)


@eqx.filter_custom_vjp
def _best_point(inputs: tuple[_Problem, list[Any]], state: State) -> Any:
    """With its derivative, for an adjoint that differentiates through the steps."""
    return state._layout.unflatten(state._run.tally.x)


@_best_point.def_fwd
def _best_point_forward(perturbed: Any, inputs: Any, state: State) -> Any:
    return state._layout.unflatten(state._run.tally.x), None


@_best_point.def_bwd
def _best_point_backward(_: None, change: Any, perturbed: Any, inputs: Any, state: State) -> Any:
    moving, fixed = eqx.partition(inputs, perturbed)

    def point(moving: Any) -> Any:
        problem, (lower, upper) = eqx.combine(moving, fixed)
        flatten = state._layout.flatten
        lower = None if lower is None else flatten(lower, "lower", -jnp.inf)
        upper = None if upper is None else flatten(upper, "upper", jnp.inf)
        return differentiable_point(problem, state, (), lower, upper)

    x, pull_back = jax.vjp(point, moving)
    change = jax.tree.map(lambda x, a: jnp.zeros_like(x) if a is None else a, x, change)
    # The points of earlier steps have no derivative, but neither do they count.
    counts = jnp.any(ravel_pytree(change)[0] != 0)
    return jax.tree.map(lambda leaf: jnp.where(counts, leaf, 0), pull_back(change)[0])


def _is_differentiated_implicitly() -> bool:
    """optimistix's default adjoint knows nothing of bounds, and tells a solver nothing."""
    return any(
        frame.f_code.co_name == "_implicit_impl_jvp" for frame, _ in traceback.walk_stack(None)
    )


def _refuse_a_bound(state: State) -> None:
    def refuse() -> None:
        raise ValueError(
            "The solution lies on a bound, where optimistix's `ImplicitAdjoint` gives a wrong"
            " derivative. Pass `adjoint=RecursiveCheckpointAdjoint()`, or use `grnm_jax.minimize`."
        )

    region, x = state._setup.region, state._run.tally.x
    near = 10 * default_accuracy(x.dtype) * magnitude(x, region.step)
    held = (state._run.status == int(Status.CONVERGED)) & jnp.any(region.near_bound(x, near))
    # Not `error_if`, which is dropped if the derivative does not depend on the solution.
    lax.cond(eqxi.unvmap_any(held), lambda: jax.debug.callback(refuse), lambda: None)
