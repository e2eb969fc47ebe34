"""Percentile intervals from refits to data that are drawn around the fitted curve."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..._codes import DOUBT_BITS, Doubt, IntervalDoubt, Status
from ..._geometry.loss import joined
from ..._geometry.precision import touching
from ..._inputs.counts import means_of, signed_roots
from ..._inputs.intervals import Resampling
from ..._inputs.layout import placed
from ..._traced import as_key
from ..._trees import first_match, replace, update_if, vary, varying_axes
from ..._types import Count, Flag, Residuals, Vector
from ..refits import Refit
from ..result.interval import Interval
from ..state import own_seed
from .fit import Fit, normal_quantile
from .poisson import poisson

_BLOCK_ELEMENTS = 2**20  # In the samples that are drawn at once.

# Given a sample and the objective's inputs, that sample's residuals.
_Misfit = Callable[..., Residuals]


def bootstrap(fit: Fit, settings: Resampling, earlier: Refit | None) -> tuple[Interval, Refit]:
    """Of an `earlier` pass, only the samples that were left uncertified are fitted again."""
    unknown, count = jnp.full_like(fit.errors, jnp.nan), settings.samples
    has_scatter = (fit.fun.information is not None) | (jnp.asarray(fit.dof) > 0)
    doubt = first_match(
        (~fit.is_wanted, IntervalDoubt.NO_MINIMUM),
        (~has_scatter, IntervalDoubt.FEW_POINTS),
        (fit.doubt % 2**DOUBT_BITS == int(Doubt.UNRESOLVED), IntervalDoubt.UNRESOLVED),
        default=IntervalDoubt.NONE,
    )
    level = jnp.asarray(settings.level, unknown.dtype)
    none = Interval(unknown, unknown, level, jnp.int32(0), None, doubt)
    wanted = doubt == int(IntervalDoubt.NONE)
    blank = Refit(fit.x, fit.value, jnp.int32(Status.RUNNING), jnp.int32(0))
    old = earlier or jax.tree.map(lambda leaf: lax.broadcast(leaf, (count,)), blank)
    is_due = wanted & (old.is_uncertified | (earlier is None))

    def found() -> tuple[Interval, Refit]:
        new = _refits(fit, settings, is_due)
        refits = jax.tree.map(lambda a, b: jnp.where(is_due, a.T, b.T).T, new, old)
        return _percentiles(fit, refits, none, settings.level), refits

    return update_if(wanted, found, vary((none, old), varying_axes(fit)))


def _refits(fit: Fit, settings: Resampling, is_due: Flag) -> Refit:
    loss, count, m = fit.fun.loss, settings.samples, fit.fun.residual_count
    assert loss is not None
    draw, misfit = (_of_residuals if fit.fun.information is None else _of_counts)(fit, settings)
    blocks = -(-count // max(1, _BLOCK_ELEMENTS // m))
    width = -(-count // blocks)

    def refit(sample: Residuals, wanted: Flag) -> Refit:
        def function(*inputs: Any) -> tuple[Any, ...]:
            residuals = misfit(sample, *inputs)
            return loss.value(residuals), None, residuals

        problem = replace(fit.problem, fun=replace(fit.fun, function=function))
        part = problem.holding_integers(fit.x)
        return problem.solved(part, fit.attempt(fit.x, wanted), fit.falls_back)

    def of_block(block: tuple[Count, Flag]) -> Refit:
        return jax.vmap(refit)(draw(jax.random.fold_in(key, block[0]), width), block[1])

    data = jnp.nan_to_num(jnp.real(fit.problem.args[settings.data]))
    key = as_key(own_seed(as_key(settings.seed), data))
    wanted = jnp.pad(is_due, (0, blocks * width - count)).reshape(blocks, width)
    refits = lax.map(of_block, (lax.iota(jnp.int32, blocks), wanted))
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], refits)


def _of_residuals(fit: Fit, settings: Resampling) -> tuple[Callable[..., Array], _Misfit]:
    """Random signs centre the residuals, for any loss.

    They are widened for what the fit has absorbed, and by as much as Student's quantile exceeds the
    normal one. Or an interval from a dozen points would cover too seldom.
    """
    residuals = joined(fit.evaluated(fit.fun.function)[2])
    gaps = jnp.isnan(residuals)
    points = jnp.sum(~gaps, dtype=jnp.uint32)
    widening = jnp.sqrt(points.astype(residuals.dtype) / jnp.asarray(fit.dof, residuals.dtype))
    widening *= fit.quantile(settings.level) / normal_quantile(settings.level)
    pool = widening * residuals[jnp.argsort(gaps, stable=True)]

    def draw(key: PRNGKeyArray, count: int) -> Float[Array, "count m"]:
        bits = jax.random.bits(key, (count, len(pool)), jnp.uint32)
        drawn = pool[lax.rem(bits >> 1, jnp.maximum(points, 1))]
        return jnp.where(bits & 1 == 1, drawn, -drawn) - residuals[None]

    return draw, lambda shift, *inputs: joined(fit.fun.function(*inputs)[2]) + shift


def _of_counts(fit: Fit, settings: Resampling) -> tuple[Callable[..., Array], _Misfit]:
    information: Any = fit.fun.information
    gaps = jnp.isnan(fit.problem.args[settings.data]).ravel()
    means = means_of(fit.evaluated(information))

    def draw(key: PRNGKeyArray, count: int) -> Float[Array, "count m"]:
        return poisson(key, means, count)

    def misfit(counts: Residuals, *inputs: Any) -> Residuals:
        return jnp.where(gaps, jnp.nan, signed_roots(counts, means_of(information(*inputs))))

    return draw, misfit


def _percentiles(fit: Fit, refits: Refit, none: Interval, level: float) -> Interval:
    """More failures than a tail has samples could hide its end altogether."""
    converged, tail = refits.converged, (1 - level) / 2
    count, failed = len(converged), jnp.sum(~converged, dtype=jnp.int32)
    values = jax.vmap(fit.request.layout.expanded)(refits.x)
    ranked = jnp.sort(jnp.where(converged[:, None], values, jnp.inf), axis=0)
    kept, is_sound = (count - failed).astype(values.dtype), failed <= int(round(tail * count, 6))

    def at(share: float) -> Vector:
        rank = jnp.clip(share * (kept + 1) - 1, 0, kept - 1)
        below, above = (ranked[r.astype(jnp.int32)] for r in (jnp.floor(rank), jnp.ceil(rank)))
        return jnp.where(is_sound, below + (rank - jnp.floor(rank)) * (above - below), jnp.nan)

    low, high = at(tail), at(1 - tail)
    is_stuck = _is_stuck(fit, fit.free_part(high - low))
    doubts = (~is_sound, IntervalDoubt.FAILED_SAMPLES), (jnp.any(is_stuck), IntervalDoubt.ON_BOUND)
    low, high = (jnp.where(is_stuck, jnp.nan, end) for end in (low, high))
    doubt = first_match(*doubts, default=IntervalDoubt.NONE)
    return replace(none, low=low, high=high, failed=failed, _doubt=doubt)


def _is_stuck(fit: Fit, widths: Vector) -> Array:
    """As for a spot without counts, whose draws are all zero. That says nothing of its limit."""
    box, held = fit.box, fit.request.layout.held
    near = touching(fit.x, box.step)
    is_stuck = (widths <= near) & box.near_bound(fit.x, near) & (box.widths > 0)
    return (
        is_stuck if held is None else placed(jnp.zeros(len(fit.errors), bool), held.free, is_stuck)
    )
