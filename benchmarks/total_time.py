"""The time for a batch of fits in a new process, compiling included, against the batch's size."""

import functools

import numpy as np
from matplotlib import pyplot

from .helpers import curves, first_calls, fit_peers, processes, timing
from .helpers.report import Table, share, summary, text

WORK, ROUNDS = curves.DECAY, 2
COUNTS = tuple(10**k for k in range(2, 7))
MOST_LOOPED = 10_000  # Beyond this, SciPy's time is scaled up.
OURS, SCIPY = "`curve_fit`", "SciPy, in a loop"
PEERS = {"optimistix": fit_peers.optimistix, SCIPY: fit_peers.scipy_loop}


def tolerances():
    """Each contender's, and the share that it solves."""
    y = WORK.simulated(2000)
    fits, found = WORK.fit(y), {}
    for name, peer in PEERS.items():
        tolerance, ours, theirs = fit_peers.matched(peer(WORK, y), WORK, y, fits.x, fits.success)
        found = {OURS: (None, share(ours))} | found | {name: (tolerance, share(theirs))}
    return found


def seconds(name, tolerance, count):
    y = WORK.simulated(min(count, MOST_LOOPED) if name == SCIPY else count)
    first_calls.start_jax()
    solve = (
        functools.partial(WORK.fit, y) if name == OURS else lambda: PEERS[name](WORK, y)(tolerance)
    )
    return timing.timed(solve)[0] * count / len(y)


def draw(path, times):
    figure, ax = pyplot.subplots(figsize=(6.5, 3.6), layout="constrained")
    for name, own in times.items():
        ax.loglog(COUNTS, own, "o-", label="grnm_jax" if name == OURS else name)
    ax.set(xlabel="curves", ylabel="seconds, compiling included", ylim=(0.05, None))
    ax.grid(alpha=0.3)
    ax.legend()
    figure.savefig(path, dpi=110)


def measure(options):
    found = processes.in_new_process(tolerances)
    cases = [(name, found[name][0], count) for name in found for count in COUNTS]
    best = np.reshape(processes.one_by_one(seconds, ROUNDS * cases), (ROUNDS, len(found), -1))
    times = dict(zip(found, best.min(axis=0), strict=True))
    rows = [[name, found[name][1], *own] for name, own in times.items()]
    yield Table("total time", ["Solver", "Solved", *map(text, COUNTS)], rows)
    draw(options.results / "total_time.png", times)
    for count in (10_000, 1_000_000):
        ours, *theirs = (f"{own[COUNTS.index(count)]:.1f} s" for own in times.values())
        work = f"[{count:,} fits](#total-time), compiling included"
        yield summary(work, "optimistix; SciPy", f"{ours} against {'; '.join(theirs)}")
