"""Fits with errors in bulk, on JAX's default device, against optimistix and SciPy. Needs Linux."""

import functools
import warnings

import jax
import numpy as np
import optimistix as optx
import scipy.optimize

import grnm_jax as grnm

from .helpers import curves, timing, turns
from .helpers.report import Table, progress, share

CURVES, MANY = 8192, 1_000_000
GOALS = {"float32": 2e-5, "float64": 1e-9}
TOLERANCES = 10 ** -np.arange(1, 10.1, 0.5)
BOUNDS = dict(lower=[0, 0, 3, 0], upper=[2, 1, 200, 3])
# Each with how many curves we fit, and how many SciPy does.
LOOPED = [
    (curves.DECAY._replace(name="The README's decay", low=[2, 0.7], high=[2, 0.7]), 10_000, 500),
    (curves.DECAY._replace(x=np.linspace(0, 4, 10_000)), 512, 64),
    (curves.peaks(10, 200), 512, 32),
    (curves.peaks(25, 500), 512, 16),
]


def on_cores(cores, function, *args):
    with timing.process_on(*range(cores)) as process:
        return process.submit(function, *args).result()


def fit(work, y, **options):
    return grnm.curve_fit(work.model, work.x, y, work.start, covariance=True, **options)


def fit_one(work, y, **options):
    start = np.asarray(work.start, y.dtype)
    return grnm.least_squares(work.residuals, start, (y,), covariance=True, **options)


def against(peer, ours, work, data):
    x, success, nfev, *_ = ours()
    least = work.sums(x, data)
    finest = work.sums(peer(TOLERANCES[-1]), data)
    least[: len(finest)] = np.fmin(least[: len(finest)], finest)

    def solved(ends):
        return work.sums(ends, data) <= (1 + GOALS[data.dtype.name]) * least[: len(ends)]

    own = solved(x) & np.asarray(success)
    shares = np.array([solved(peer(tolerance)).mean() for tolerance in TOLERANCES])
    tolerance = TOLERANCES[timing.matching(shares, own.mean())]
    outcomes = timing.race({"ours": ours, "peer": functools.partial(peer, tolerance)}, seconds=2)
    (took, _), (theirs, ends) = outcomes.values()
    each, shares = took / len(data), f"{share(own)} / {share(solved(ends))}"
    return [round(float(np.mean(nfev))), shares, 1e6 * each, theirs / len(ends) / each]


def under_vmap(work, dtype):
    jax.config.update("jax_enable_x64", dtype == "float64")
    data = work.simulated(CURVES, dtype)
    y, start = jax.device_put(data), np.asarray(work.start, dtype)

    def ours(y):
        sol = fit_one(work, y)
        return sol.x, sol.success, sol.nfev, sol.stderr

    def marquardt(y, tolerance):
        solver = optx.LevenbergMarquardt(tolerance, tolerance)
        return optx.least_squares(work.residuals, solver, start, y, throw=False, max_steps=50).value

    peer, own = (
        jax.jit(jax.vmap(marquardt, (0, None))),
        functools.partial(jax.jit(jax.vmap(ours)), y),
    )
    row = against(lambda tolerance: peer(y, np.asarray(tolerance, dtype)), own, work, data)
    return [work.name, dtype, *row]


def against_a_loop(work, count, looped):
    data = work.simulated(count)

    def ours():
        fits = fit(work, data)
        return fits.x, fits.success, fits.nfev

    def model(x, *p):
        return work.model(p, x, np)

    def peer(tolerance):
        one = functools.partial(scipy.optimize.curve_fit, ftol=tolerance, xtol=tolerance)
        with warnings.catch_warnings(action="ignore"):
            return np.array([one(model, work.x, y, work.start)[0] for y in data[:looped]])

    return [work.name, len(work.start), len(work.x), count, *against(peer, ours, work, data)]


def many(work):
    """µs a curve, and the MB beyond inputs and results for a tenth of the curves and for all."""
    few = work.simulated(MANY // 100)
    fit(work, few)
    extra = []
    for count in (MANY // 10, MANY):
        y = np.tile(few, (count // len(few), 1))
        before = timing.reset_peak_bytes()
        seconds, fits = timing.timed(fit, work, y)
        results = sum(leaf.nbytes for leaf in jax.tree.leaves(fits))
        extra.append(round((timing.peak_bytes() - before - results) / 1e6))
        del fits
    return 1e6 * min(seconds, timing.timed(fit, work, y)[0]) / MANY, extra


def image(is_bounded):
    work, options = curves.DIFFUSION, BOUNDS if is_bounded else {}
    images = {"clean": work.simulated(CURVES), "real": curves.image(CURVES)}
    calls = {name: functools.partial(fit, work, y, **options) for name, y in images.items()}
    (clean, _), (real, fits) = timing.race(calls, seconds=2).values()
    parts = slice(1, None, 5), slice(None, None, 5)  # Tissue and background.
    nfev = " / ".join(f"{np.mean(fits.nfev[part]):,.0f}" for part in parts)
    success = " / ".join(share(np.asarray(fits.success[part])) for part in parts)
    return ["Yes" if is_bounded else "No", nfev, success, 1e6 * real / CURVES, real / clean]


def count_turns(name, work, y):
    def solve(y):
        return fit_one(work, y, method=grnm.GRNM(fallback=False), schedule="lockstep").nfev

    row = [name]
    for takes_blocks in (False, True):
        nfev, lanes = turns.counted(solve, y, takes_blocks=takes_blocks)
        row += [len(lanes), f"{np.mean(nfev) / sum(lanes):.0%}"]
    return row


def measure(options):
    def rows(cores, function, cases):
        for k, case in enumerate(cases, 1):
            progress(f"{function.__name__}, {k} of {len(cases)}")
            yield on_cores(cores, function, *case)

    race = ["Evaluations", "Solved: ours / peer", "µs a curve"]
    cases = [(work, dtype) for dtype in GOALS for work in curves.THREE_FITS]
    header = ["Fit", "dtype", *race, "Speed against optimistix"]
    yield Table("bulk fits", header, rows(1, under_vmap, cases))

    header = ["Fit", "Parameters", "Points", "Curves", *race, "Speed against SciPy"]
    yield Table("against a loop", header, rows(2, against_a_loop, LOOPED))

    cases = [(work,) for work in curves.THREE_FITS]
    header = ["Fit", "µs a curve", "Speed against one core", "Extra MB: 100,000 / 1,000,000 curves"]
    measured = zip(curves.THREE_FITS, rows(1, many, cases), rows(2, many, cases), strict=True)
    yield Table(
        "million curves",
        header,
        ([w.name, two, one / two, "{} / {}".format(*mb)] for w, (one, _), (two, mb) in measured),
    )

    header = ["Bounds", "Evaluations: tissue / background", "Successes", "µs a voxel", "÷ clean"]
    yield Table("image", header, rows(2, image, [(False,), (True,)]))

    cases = [(work.name, work, work.simulated(CURVES)) for work in curves.THREE_FITS]
    cases += [("The image, without bounds", curves.DIFFUSION, curves.image(CURVES // 8))]
    header = ["Fit", "A point a turn: turns", "Useful", "A block a turn: turns", "Useful"]
    yield Table("turns", header, rows(2, count_turns, cases))
