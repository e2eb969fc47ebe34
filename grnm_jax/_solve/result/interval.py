"""The ends of the parameters' intervals."""

import equinox as eqx
from jaxtyping import Array, Float, Int, PyTree


class Interval(eqx.Module):
    """What `intervals=` found. Where an end is NaN, `Solution.message` says why."""

    low: PyTree
    high: PyTree
    """Both are shaped like `x0`. They are NaN for the parameters that `Profile.of` leaves out."""
    level: Float[Array, "..."]
    failed: Int[Array, "..."]
    """How many samples of a bootstrap, or ends of a profile, had a refit that did not converge."""
    better_x: PyTree
    """For a profile: a point that is lower than the fit, if it met one, and otherwise NaN."""
    _doubt: Int[Array, "..."]
    _threshold: Float[Array, "..."] | None = None
    _curves: Float[Array, "... n 2 points"] | None = None
    """With `Profile.points`: each parameter's values, and how far the objective has risen there."""
