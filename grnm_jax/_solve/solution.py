"""The result of a solve."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._checks import is_traced
from .._codes import Status, Step
from .._geometry.region import Region
from .._inputs.labels import labels_by_path
from .._inputs.names import parameter_names
from .._schedules import relay
from .._schedules.history import History
from .._schedules.machine import Run, Setup, progress, shown_ranking
from .._trees import replace
from .._types import Scalar, Vector
from .state import State
from .table import as_table, describe, keep_names, messages
from .uncertainty.estimate import Uncertainty


class Stats(eqx.Module):
    """How often a run did each thing. A count that does not apply to the method is zero."""

    reflections: Int[Array, "..."]
    expansions: Int[Array, "..."]
    outside_contractions: Int[Array, "..."]
    inside_contractions: Int[Array, "..."]
    shrinks: Int[Array, "..."]
    pseudo_expansions: Int[Array, "..."]
    """Tried, whether or not they were kept."""
    polls: Int[Array, "..."]
    restarts: Int[Array, "..."]
    model_steps: Int[Array, "..."]
    """Tried, whether or not they were kept."""
    non_nm_evals: Int[Array, "..."]
    """Evaluations outside the first simplex and the classic steps: the paper's MS."""
    qrs: Int[Array, "..."]
    """QR factorisations: the paper's QR."""
    reshapes: Int[Array, "..."]
    """Factorisations that led to a new basis: the paper's QR minus QR_f."""
    shape_failures: Int[Array, "..."]
    """Reshapes caused by a flat simplex: the paper's N_s."""
    refinements: Int[Array, "..."]
    """Refinements of the grid."""
    cloud_steps: Int[Array, "..."] | int = 0
    """Iterations of the kind `Step.CLOUD`."""
    secant_steps: Int[Array, "..."] | int = 0
    """Iterations of the kind `Step.SECANT`."""
    gauss_newton_steps: Int[Array, "..."] | int = 0
    """Iterations of the kind `Step.GAUSS_NEWTON`."""


class Solution(eqx.Module):
    """The result of a run. For a batch, every array has the batch's leading axes."""

    x: PyTree
    """The best point evaluated, shaped like `x0`. Once `GRNM()` has met noise, its estimate."""
    fun: Float[Array, "..."]
    """Its value; inf if no value was finite. For an estimate, the mean of fresh evaluations."""
    success: Bool[Array, "..."]
    """Whether `status` is `CONVERGED` or `RULE_MET`."""
    status: Int[Array, "..."]
    """A `Status` code."""
    nfev: Int[Array, "..."]
    """Evaluations of the objective."""
    nit: Int[Array, "..."]
    """Iterations, of which the first simplex is the first."""
    simplex: Float[Array, "... m n"]
    """The last simplex, best vertex first, with flat parameters, less those fixed or tied."""
    simplex_values: Float[Array, "... m"]
    """The vertices' values; inf for a vertex that the budget left unevaluated."""
    stopped_by: dict[str, Bool[Array, "..."]]
    """For each stopping rule, by class name, whether it held when the run succeeded."""
    stats: Stats
    """Counts of each kind of step."""
    aux: PyTree
    """What the objective returned beside its value at `x`, with `has_aux`."""
    history: History | None
    """The first iterations, with `history`."""
    state: State | None
    """For `resume` and `save`. `sweep` and `multistart` leave it out."""
    _noise: Float[Array, "..."] | float = 0.0
    residuals: PyTree = None
    """For a `SumOfSquares`, those at `x`, before any robust loss."""
    covariance: Float[Array, "... n n"] | None = None
    """With `covariance=True`. Its order is that of the flat parameters, so a dict's is sorted."""
    stderr: PyTree = None
    """The roots of its diagonal, shaped like `x0`. Where they are NaN, printing says why."""
    _doubt: Any = None
    _labels: tuple[str, ...] = eqx.field(static=True, default=())
    violation: Float[Array, "..."] | float = 0.0
    """At `x`, the largest of -g and |h| over `constraints` and `equalities`, or else zero."""

    @property
    def message(self) -> Any:
        """What `status` means and what to do about it, and any doubt about the standard errors.

        For a batch, an array of strings.
        """
        if is_traced(self.status):
            raise TypeError("`message` is not known under `jit` or `vmap`. Use `status` there.")
        return messages(self)

    def to_pandas(self) -> Any:
        """A pandas `DataFrame` with a row for each run.

        Each parameter has a column under its dict key, its label or a name such as `x[0]`. If there
        are standard errors, `<name>_stderr` follows it. Then come `fun`, `success`, `status` by
        name and `nfev`. A batch of several axes gets an index level for each. Fits keep the index
        of a DataFrame `y`, or the coordinates of a DataArray.
        """
        if is_traced(self):
            raise TypeError("`to_pandas` cannot run under `jit` or `vmap`. Call it on the result.")
        return as_table(self)

    def __repr__(self) -> str:
        if not eqx.is_array(self.status) or is_traced(self):
            return eqx.tree_pformat(replace(self, state=None))
        return describe(self)


def best_of(setup: Setup, run: Run) -> tuple[Vector, Scalar]:
    """The flat point to report, and its value."""
    loss = setup.loss
    if loss is None or not loss.has_gaps:
        return run.tally.x, run.tally.fun
    unfitted = run.status == int(Status.TOO_FEW_POINTS)
    return jnp.where(unfitted, jnp.nan, run.tally.x), jnp.where(unfitted, jnp.inf, run.tally.fun)


def with_uncertainty(solution: Solution, found: Uncertainty) -> Solution:
    return replace(solution, covariance=found.covariance, stderr=found.stderr, _doubt=found.doubt)


def uncertainty_of(solution: Solution) -> Uncertainty | None:
    if solution.covariance is None:
        return None
    return Uncertainty(solution.covariance, solution.stderr, solution._doubt)


def with_names(solution: Solution, x0: PyTree) -> Solution:
    """Keep the start's labels, which its arrays have lost."""
    labels = labels_by_path(x0)
    if not labels:
        return solution
    return named(solution, parameter_names(solution.x, np.ndim(solution.status), labels))


def named(solution: Solution, names: Sequence[str]) -> Solution:
    """Only beside standard errors do the names last through JAX's transformations."""
    lasting = () if solution.stderr is None else tuple(names)
    return keep_names(replace(solution, _labels=lasting), names)


def arranged(flat: Solution, state: State) -> Solution:
    """`figures` in the start's form, with what the state holds as it is."""
    layout, tally, history = state._layout, state._run.tally, state._run.history
    loss = state._setup.loss
    if history is not None:
        rows = history.x if layout.held is None else jax.vmap(layout.expanded)(history.x)
        history = replace(history, x=layout.parameters(rows))
    return replace(
        flat,
        x=layout.unflatten(flat.x),
        stderr=None if flat.stderr is None else layout.parameters(flat.stderr),
        history=history,
        aux=tally.aux,
        residuals=tally.residuals if loss is None else loss.shown(tally.residuals),
        state=state,
    )


def figures(setup: Setup, run: Run) -> Solution:
    """The part of a result that takes computing, with flat parameters."""
    tally, (x, fun) = run.tally, best_of(setup, run)
    success = (run.status == int(Status.CONVERGED)) | (run.status == int(Status.RULE_MET))
    stopped_by: dict[str, Array] = {}
    for rule in setup.rule._leaves():
        kind = name = type(rule).__name__
        while name in stopped_by:
            name = f"{kind}_{1 + sum(key.split('_')[0] == kind for key in stopped_by)}"
        verified = (run.status == int(Status.CONVERGED)) | (not rule._suggests_minimum)
        stopped_by[name] = success & verified & rule._test(progress(setup, run))
    return Solution(
        x=x,
        fun=fun,
        success=success,
        status=run.status,
        nfev=tally.nfev,
        nit=tally.nit,
        simplex=shown_ranking(setup, run).simplex,
        simplex_values=jnp.where(jnp.isnan(run.walk.values), jnp.inf, run.walk.values),
        stopped_by=stopped_by,
        stats=_stats(setup, run),
        aux=None,
        history=None,
        state=None,
        _noise=tally.noise,
        violation=_violation(setup.region, tally.x),
    )


def _violation(region: Region, x: Vector) -> Scalar:
    return region.excess(region.values(x)) if region.is_constrained else jnp.zeros((), x.dtype)


def _stats(setup: Setup, run: Run) -> Stats:
    tally = run.tally
    steps = dict(zip(Step, jnp.unstack(tally.steps), strict=True))
    first_simplex = len(run.walk.values)
    return Stats(
        reflections=steps[Step.REFLECT],
        expansions=steps[Step.EXPAND],
        outside_contractions=steps[Step.CONTRACT_OUTSIDE],
        inside_contractions=steps[Step.CONTRACT_INSIDE],
        shrinks=steps[Step.SHRINK],
        pseudo_expansions=steps[Step.PSEUDO_EXPAND],
        polls=steps[Step.POLL],
        restarts=steps[Step.RESTART],
        model_steps=steps[Step.MODEL],
        cloud_steps=steps[Step.CLOUD],
        secant_steps=steps[Step.SECANT],
        gauss_newton_steps=steps[Step.GAUSS_NEWTON],
        non_nm_evals=jnp.maximum(tally.nfev - tally.classic_evals - first_simplex, 0),
        **relay.counts(setup, run),
    )
