"""When a sum of squares is scanned, and what follows: a restart, a failure or the old verdict."""

import jax.numpy as jnp
from jax import lax

from ..._geometry.precision import default_accuracy, has_collapsed, has_run_off
from ..._geometry.region import Region
from ..._geometry.runs import Counts, Flags, Rows, diagonal, update_where
from ..._trees import first_match, replace, select
from ..check.reading import RISE_PER_SLACK
from ..check.verdict import MINIMUM, NOISY, STALLED
from .scan import Scan, least_gain
from .state import FIRST, OVER, SCAN, Best, Block, Local, Switches


def with_scan(
    local: Local, block: Block, best: Best, region: Region, switches: Switches
) -> tuple[Local, Rows]:
    """A run that is over is scanned, unless it has converged and the data determine it all."""
    is_minimum, accuracy = local.verdict == MINIMUM, default_accuracy(best.x.dtype)
    is_clean, vanishes = is_minimum & ~local.is_singular, local.steps.unit > best.value
    # A value that seems to vanish, and the nearness of a bound, go by the scales of the start.
    shrunk = jnp.abs(best.x) < accuracy**0.5 * region.step
    has_shrunk = jnp.any(shrunk, axis=0)
    is_misjudged = has_shrunk & vanishes
    if region.is_bounded:
        shrunk &= (best.x != 0) & region.near_bound(best.x, region.step)
        is_misjudged |= jnp.any(shrunk, axis=0)
    is_coarse = (coarse := region.coarse) is not None and (
        (local.noise > coarse) & (local.steps.unit < RISE_PER_SLACK * best.value)
    )
    # While a height fell from so far above the data, the others were free to go anywhere.
    is_trusted = is_clean & (vanishes | ~jnp.any(has_collapsed(best.x, region.step), axis=0))
    begins = (local.phase == OVER) & (~is_trusted | is_misjudged | is_coarse)
    begins &= (local.verdict != NOISY) & (best.value > 0)

    def is_lost(scan: Scan) -> Flags:
        # A check that met a true kink was cut short, with sides that may only look flat.
        is_read = is_minimum | (2 * local.noise > least_gain(best.value))
        flat = jnp.isnan(diagonal(local.hessian)) & is_read[None]
        ran_off = has_run_off(local.x, local.start, region.step)
        # A fit to all but the data's last digits is right, wherever its parameters lie.
        misfit = jnp.sqrt(best.value) / scan.height
        is_right = is_clean | (vanishes & (misfit < region.by_precision(default_accuracy)))
        lost = ~is_right & scan.is_lost(best.x, flat, ~local.check.stencil.held, ran_off)
        return lost if is_coarse is False else lost | (is_coarse & ~(misfit < accuracy**0.5))

    def scanned() -> tuple[Scan, Counts, Counts, Rows]:
        assert local.scan is not None and block.residuals is not None
        scan, refit = local.scan.told(
            region.clip(block.points), block.residuals, block.values[0], best.value, region
        )
        told = scan.advanced(local.start, region), refit
        opened = local.scan.opened(best.value, local.noise, only_refits=is_trusted), best.x
        scan, refit = select(begins, opened, told)
        is_over, has_gained = scan.is_over, scan.has_gained(best.value)
        # A stopping rule judges the simplex, which any lower point has joined.
        restarts = best.value < scan.began_at if switches.is_exacting else has_gained
        restarts |= has_shrunk & ~is_minimum & (scan.restarts == 0)
        if region.is_bounded:
            restarts |= scan.rescales(shrunk)
        restarts &= is_over & scan.may_restart
        fails = is_over & (is_lost(scan) | (is_minimum & has_gained))
        phase = first_match((restarts, FIRST), (is_over, OVER), default=SCAN)
        scan = select(restarts, scan.restarted(best.x), scan)
        rows = scan.points(best.x, local.start, refit, region)
        points = lax.dynamic_update_slice_in_dim(block.points, rows, 0, 0)
        return scan, phase, first_match((fails, STALLED), default=local.verdict), points

    old = local.scan, local.phase, local.verdict, block.points
    scan, phase, verdict, points = update_where(begins | (local.phase == SCAN), scanned, old)
    return replace(local, scan=scan, phase=phase, verdict=verdict), points
