"""Rosenbrock from 4,096 random starts: `vmap` and `sweep` against the peers."""

import time

import batch_peers
import jax
import numpy as np
import report
import workloads

import grnm_jax as grnm

RUNS = 4096
plots = report.start(__doc__).plots
rows, own_rows, seconds = [], [], {}
for n in (2, 4, 8):
    work = workloads.valley(RUNS, n)
    starts = jax.device_put(work.starts)
    began = time.perf_counter()
    solve = jax.jit(jax.vmap(lambda x0: grnm.minimize(grnm.problems.rosenbrock, x0)))
    solve = solve.lower(starts).compile()
    compile_time = time.perf_counter() - began

    # The slowest peers get fewer starts, and their times are scaled up.
    counts = {"TensorFlow Probability": 512 if n == 8 else RUNS, "SciPy": 8}
    counts["optimistix"] = {2: RUNS, 4: 256, 8: 32}[n]
    outcomes = workloads.race(
        {
            "vmap": lambda solve=solve, starts=starts: solve(starts).fun,
            "sweep": lambda work=work: grnm.sweep(grnm.problems.rosenbrock, work.starts).fun,
            "TensorFlow Probability": batch_peers.tensorflow_probability(
                work.head(counts["TensorFlow Probability"])
            ),
            "QuantEcon": batch_peers.quantecon_rosenbrock(work),
            "optimistix": batch_peers.optimistix(work.head(counts["optimistix"])),
            "SciPy": batch_peers.scipy_rosenbrock(work.head(counts["SciPy"])),
        },
        seconds=2.5,
    )
    times = {name: took * RUNS / len(values) for name, (took, values) in outcomes.items()}
    for name, (_, values) in outcomes.items():
        ratios = times[name] / times["vmap"], times[name] / times["sweep"]
        rows.append([n, name, len(values), times[name], f"{np.mean(values < 1e-10):.1%}", *ratios])
    own_rows.append([n, 1e9 * times["vmap"] / int(solve(starts).nfev.sum()), compile_time])
    seconds[f"n = {n}"] = times

header = ["n", "Solver", "Starts", "Seconds per 4,096", "f < 1e-10", "÷ vmap", "÷ sweep"]
report.table("Best of interleaved rounds, without compilation", header, rows)
report.table("Plain vmap", ["n", "ns per evaluation", "Trace and compile, s"], own_rows)
report.bars(plots / "speed.png", "seconds for 4,096 Rosenbrock starts", seconds)
