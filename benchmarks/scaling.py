"""`sweep` on one core and on two, and from 100,000 fits to 1,000,000. Needs Linux."""

import multiprocessing
import os
import resource
from concurrent.futures import ProcessPoolExecutor

import report


def measure(n, runs):
    """Seconds for a sweep, and this process's peak memory in GB."""
    import workloads

    import grnm_jax as grnm

    starts = workloads.valley(runs, n).starts
    grnm.sweep(grnm.problems.rosenbrock, starts[:1])
    took, _ = workloads.timed(grnm.sweep, grnm.problems.rosenbrock, starts)
    return took, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def process_on(cores):
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    context = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(1, context, os.sched_setaffinity, (0, allowed))


def best_of(rounds, jobs):
    """Take turns, so that a busy spell of the machine hits every job."""
    results = [[pool.submit(measure, *job).result() for pool, *job in jobs] for _ in range(rounds)]
    return [min(column) for column in zip(*results, strict=True)]


if __name__ == "__main__":
    plots = report.start(__doc__).plots
    with process_on(1) as one, process_on(2) as two:
        (alone, _), (both, _) = best_of(8, [(one, 4, 16_384), (two, 4, 16_384)])
        print(f"\n16,384 runs, n=4: one core {alone:.2f} s, two {both:.2f} s: {alone / both:.2f}×")
        sizes = (100_000, 1_000_000)
        results = best_of(1, [(two, 2, runs) for runs in sizes])
        peak = two.submit(measure, 2, 1).result()[1]
    per_fit = {
        f"{runs:,} fits": 1e6 * took / runs for runs, (took, _) in zip(sizes, results, strict=True)
    }
    report.table(
        f"Peak memory {peak:.2f} GB", ["Two-parameter sweep", "µs per fit"], per_fit.items()
    )

    from matplotlib import pyplot

    figure, (left, right) = pyplot.subplots(1, 2, figsize=(7.5, 3), layout="constrained")
    left.bar(["one core", "two cores"], [alone, both])
    left.set_ylabel("seconds for 16,384 runs, n = 4")
    right.bar(list(per_fit), list(per_fit.values()))
    right.set_ylabel("µs per fit, n = 2")
    figure.savefig(plots / "scaling.png", dpi=110)
