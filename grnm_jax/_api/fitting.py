"""`least_squares` and `curve_fit`."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, Literal

import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._checks import is_traced
from .._files.checkpoint import read_manifest
from .._inputs.arrays import read_tree
from .._inputs.axes import axes_of
from .._inputs.curves import arrange, likeliest, model_for
from .._inputs.intervals import of_curves
from .._inputs.magnitudes import with_magnitudes_checked
from .._inputs.misreadings import check_reading, explaining_failures, noting_own_names
from .._inputs.models import OfParameters
from .._inputs.names import read_names
from .._inputs.noise import check_noise, with_noise
from .._inputs.options import CONDITIONS, by_label
from .._inputs.squares import SumOfSquares
from .._inputs.stored import is_stored
from .._inputs.unknown import refuse_unknown
from .._schedules.host import in_float64
from .._shared.fit import fit_globally
from .._shared.reading import accepted
from .._solve.result.labels import keep_batch_labels
from .._solve.solution import Solution, with_names
from .._workers.curves import fit_outside, stand_in
from .._workers.jobs import AsGiven, refuse_tracing
from .each import fit_each
from .minimize import OPTIONS, minimize


def least_squares(
    residuals: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    loss: str = "linear",
    scale: ArrayLike = 1.0,
    **options: Any,
) -> Solution:
    """Short for `minimize(SumOfSquares(residuals, loss, scale), x0, args, **options)`.

    `sol.fun` is the sum of squares, not half of it, and `sol.residuals` are those at `sol.x`.

    Example:
        >>> import grnm_jax as grnm, numpy as np
        >>> y = np.array([1.0, 2.0, 6.0])
        >>> sol = grnm.least_squares(lambda mean: y - mean, 0.0, covariance=True)
        >>> round(float(sol.x), 2), round(float(sol.stderr), 2)
        (3.0, 1.53)
    """
    refuse_unknown(options.keys() - OPTIONS)
    return minimize(SumOfSquares(residuals, loss, scale), x0, args, **options)


@noting_own_names
def curve_fit(
    model: Callable[..., Any],
    x: PyTree,
    y: ArrayLike,
    p0: PyTree,
    *,
    sigma: ArrayLike | None = None,
    noise_covariance: ArrayLike | None = None,
    likelihood: Literal["poisson"] | None = None,
    shared: Collection[Any] | None = None,
    point_axes: int | str | Sequence[str] | None = None,
    loss: str = "linear",
    scale: ArrayLike = 1.0,
    **options: Any,
) -> Solution | Any:
    """Fit `model(p, x)` to one curve, or to every curve along the leading axes of `y`.

    Many curves go through `sweep`, on every core. Under `jit`, `vmap` or `grad` they go through
    `vmap`. A point is left out if its `x`, `y` or `sigma` is NaN or masked. A curve with fewer
    points than free parameters ends with `Status.TOO_FEW_POINTS`.

    Args:
        model: `model(p, x)` gives one curve. Note the order, which is not SciPy's.
        x: An array or a PyTree, such as a tuple of several predictors. Integers act as floats,
            unless the model indexes by them.
        y: The measurements, with the points along the last axis; or a list of curves of any
            lengths. Like the other arrays, it may be on disk, as in `sweep`. The dimensions of
            DataArrays are matched by name, and the points lie along the one that `x` names. If it
            is complex, so must the model be, and both parts are fitted.
        p0: The start, in any form that `minimize` takes. In it and in `x`, an array that begins
            with the leading axes of `y` holds a value for each curve.
        sigma: The measurements' standard deviations. It broadcasts against `y`, or has one number
            per curve. Only their ratios matter, unless `absolute_sigma` or a robust loss is used.
        noise_covariance: In place of `sigma`, one matrix for the points of every curve. It allows
            no gaps. Its scale too matters only with `absolute_sigma` or a robust loss.
        likelihood: "poisson" for counts. The model gives their means, `sol.fun` is the deviance,
            and the errors come from the Fisher information.
        shared: The names of parameters that have one value for all the curves, which then make
            one problem. Each curve's row of the result has that value.
        point_axes: For images and volumes: how many trailing axes of `y` hold one data set, or the
            names of those dimensions. The model then gives an array with these axes.
        loss: As in `SumOfSquares`.
        scale: As in `SumOfSquares`, in units of `sigma`.
        **options: Any option of `minimize`, such as `lower` or `covariance`; or of `sweep`, such as
            `checkpoint`. `constraints` and `equalities` are functions of `p` alone. With `workers`,
            the model is plain Python, and all the curves share them and one `checkpoint` file.

    Returns:
        A `Solution` whose arrays begin with the leading axes of `y`. Its `residuals` are
        `(y - model(p, x)) / sigma`, and NaN where a point was left out. For counts they are the
        deviance residuals, and under `noise_covariance` they are whitened. With `gather=False`, a
        `SavedSweep` of that shape.

    Example:
        >>> import grnm_jax as grnm, numpy as np
        >>> x = np.arange(4.0)
        >>> fits = grnm.curve_fit(lambda p, x: p * x, x, np.stack([2 * x, 3 * x]), 1.0)
        >>> np.allclose(fits.x, [2, 3])
        True
    """
    for name in sorted({"args", "has_aux"} & options.keys()):
        raise TypeError(f"`curve_fit` takes no `{name}`. Put data in `x`, or use `least_squares`.")
    check_noise(likelihood, sigma, noise_covariance, loss)
    if likelihood is not None:
        options["absolute_sigma"] = True
    names = read_names(p0, shared, "shared")
    if options.get("workers") is not None:
        noise = likelihood, noise_covariance, loss, scale
        return _fit_with_workers(model, (x, y, sigma), p0, point_axes, noise, names, options)
    options.pop("workers", None)
    options = options if names is None else accepted(options)
    options |= {k: OfParameters(options[k]) for k in CONDITIONS if callable(options.get(k))}
    at_once = is_traced(model, x, y, p0, sigma, noise_covariance, scale, options)
    at_once = at_once or names is not None or _needs_whole(y, options)
    found = arrange(model, (x, y, sigma), p0, point_axes, shares_p0=(False, True))
    curves, p0 = likeliest(model, found, at_once), found.start
    check_reading(model, curves, found)
    called = model_for(model, curves)
    fun, curves = with_noise(called, curves, likelihood, noise_covariance, loss, scale)
    checked = with_magnitudes_checked(curves.args, curves.axes, keeps_integers=called is model)
    curves = curves._replace(args=checked)
    if "intervals" in options:
        options["intervals"] = of_curves(options["intervals"], curves.args[2] is not None)
    # Its batch is flattened, which loses its labels.
    if names is not None or (axes_of(p0) and curves.p0 is not p0):
        options = by_label(p0, (), options)
    with explaining_failures(model, curves, found):
        if names is None:
            fits = fit_each(fun, curves, p0, options)
        else:
            fits = with_names(fit_globally(fun, curves, names, options), p0)
    return keep_batch_labels(fits, found.dimensions.batch_labels(y, len(curves.shape)))


def _fit_with_workers(
    model: Any, data: Any, p0: PyTree, point_axes: Any, noise: Any, shared: Any, options: Any
) -> Solution:
    """The model is never traced, so it has no say: a plain row `p0` is one start for all."""
    if shared is not None:
        raise ValueError(
            "`shared` cannot be combined with `workers`. Give `least_squares` the residuals of all"
            " the curves."
        )
    refuse_tracing(model, data, p0, noise, options)
    is_row = getattr(read_tree(p0, "p0"), "ndim", 0) == 1
    with in_float64():
        found = arrange(stand_in(model), data, p0, point_axes, shares_p0=(is_row,))
        curves, p0 = likeliest(stand_in(model), found, at_once=True), found.start
        check_reading(stand_in(model), curves, found)
        squares, curves = with_noise(AsGiven(), curves, *noise)
        curves = curves._replace(args=with_magnitudes_checked(curves.args, curves.axes, True))
    if axes_of(p0) and curves.p0_axes is not None:
        options = by_label(p0, (), options)
    fits = with_names(fit_outside(model, squares, curves, **options), p0)
    return keep_batch_labels(fits, found.dimensions.batch_labels(data[1], len(curves.shape)))


def _needs_whole(y: Any, options: dict[str, Any]) -> bool:
    """An early checkpoint has a digest of `y`, in floats only if any curve at all has a gap."""
    has_integers = is_stored(y) and np.dtype(y.dtype).kind != "f"
    manifest = has_integers and options.get("checkpoint") and read_manifest(options["checkpoint"])
    return bool(manifest and manifest.is_early)
