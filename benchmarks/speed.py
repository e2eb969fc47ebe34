"""Rosenbrock from 4,096 random starts: `vmap` and `sweep` against the peers."""

import time

import jax

import grnm_jax as grnm
from grnm_jax.problems import rosenbrock

from .helpers import batch_peers, report, timing, workloads
from .helpers.report import Table, share, text

RUNS, SIZES = 4096, (2, 4, 8)
VMAP, SWEEP, TFP, NUMBA = "`vmap` of `minimize`", "`sweep`", "TensorFlow Probability", "QuantEcon"


def race(n):
    """Each solver's seconds for all runs, and the column of the table."""
    work = workloads.valley(RUNS, n)
    starts, began = jax.device_put(work.starts), time.perf_counter()
    solve = jax.jit(jax.vmap(lambda x0: grnm.minimize(rosenbrock, x0))).lower(starts).compile()
    compile_time = time.perf_counter() - began

    # The slowest peers get fewer starts, and their times are scaled up.
    contenders = {
        VMAP: lambda: solve(starts).fun,
        SWEEP: lambda: grnm.sweep(rosenbrock, work.starts).fun,
        TFP: batch_peers.tensorflow_probability(work.head(512 if n == 8 else RUNS)),
        NUMBA: batch_peers.quantecon_rosenbrock(work),
        "optimistix": batch_peers.optimistix(work.head({2: RUNS, 4: 256, 8: 32}[n])),
        "SciPy, in a loop": batch_peers.scipy_rosenbrock(work.head(8)),
    }
    times, column = {}, {}
    for name, (took, values) in timing.race(contenders, seconds=2.0).items():
        times[name], star = took * RUNS / len(values), "\\*" * (len(values) < RUNS)
        column[name] = f"{text(times[name])}{star} ({share(values < 1e-10)})"
    return times, column | {
        f"**{TFP} ÷ `vmap`**": f"**{times[TFP] / times[VMAP]:.1f}**",
        f"**{NUMBA} ÷ `sweep`**": f"**{times[NUMBA] / times[SWEEP]:.1f}**",
        "`vmap`: ns per evaluation": round(1e9 * times[VMAP] / int(solve(starts).nfev.sum())),
        "`vmap`: seconds to trace and compile": round(compile_time, 1),
    }


def measure(options):
    seconds, columns = {}, []
    for n in SIZES:
        report.progress(f"n = {n}")
        seconds[f"n = {n}"], column = race(n)
        columns.append(column)
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    yield Table("speed", ["Solver", *seconds], rows)
    report.bars(options.results / "speed.png", "seconds for 4,096 Rosenbrock starts", seconds)
