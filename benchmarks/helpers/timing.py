"""Timing on a machine that other work may share."""

import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax


def process_on(*cores):
    """A fresh process that may use only these, by their positions among the allowed cores."""
    allowed = sorted(os.sched_getaffinity(0))
    chosen = {allowed[core % len(allowed)] for core in cores}
    return ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), os.sched_setaffinity, (0, chosen)
    )


def peak_bytes():
    """The most resident memory that this process has had."""
    lines = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(lines["VmHWM"].split()[0]) * 1024


def reset_peak_bytes():
    Path("/proc/self/clear_refs").write_text("5")
    return peak_bytes()


def timed(function, *args):
    start = time.perf_counter()
    result = jax.block_until_ready(function(*args))
    return time.perf_counter() - start, result


def race(contenders, seconds=6.0, rounds=15):
    """Each contender's best time and its result, after a warm-up.

    They take turns, so that a busy spell of the machine hits them all. Each gets up to `rounds`
    turns, or as many as fit in `seconds`.
    """
    results = {name: timed(function)[1] for name, function in contenders.items()}
    times = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, function in contenders.items():
            if sum(times[name]) < seconds:
                time.sleep(0.05)  # Lets the previous contender's threads stop spinning.
                times[name].append(timed(function)[0])
    return {name: (min(times[name]), results[name]) for name in contenders}


def matching(shares, own):
    """Which of a peer's tolerances is the loosest to solve about as many runs, or all it can."""
    return next(k for k, share in enumerate(shares) if share >= min(own, max(shares)) - 0.02)
