"""Calibration jobs under `vmap`, against BFGS with exact gradients, on one core. Needs Linux."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx

from .helpers import jobs, programs, suites, timing
from .helpers.report import Table, progress, share

RUNS, POINTS = 256, 16
GOALS = {"float64": 1e-9, "float32": 2e-5}
TOLERANCES = 10 ** -np.arange(1, 10.1, 0.5)
MAKERS = (*jobs.TUNED, *jobs.HELD_OUT)


@functools.cache
def compiled(make, dtype):
    """The job, the name of the schedule that "auto" takes, and each contender."""
    work = make(RUNS)

    def bfgs(x0, y, tolerance):
        solver = optx.BFGS(rtol=tolerance, atol=tolerance)
        return optx.minimise(work.fun, solver, x0, y, throw=False).value

    def alone(starts, data):
        shifts = jnp.linspace(0, 0.01, POINTS, dtype=dtype)
        return jax.lax.map(lambda shift: jax.vmap(work.fun)(starts + shift, data), shifts)

    with jax.enable_x64(dtype == "float64"):
        inputs = jax.device_put((work.starts.astype(dtype), work.data.astype(dtype)))
        chosen, calls = programs.schedules(work.fun, *inputs)
        peer = jax.jit(jax.vmap(bfgs, (0, 0, None))).lower(*inputs, np.ones((), dtype)).compile()
        calls["alone"] = functools.partial(jax.jit(alone).lower(*inputs).compile(), *inputs)
    return work, chosen, calls, lambda tolerance: peer(*inputs, np.asarray(tolerance, dtype))


def prepare(dtype):
    for make in MAKERS:
        progress(f"{compiled(make, dtype)[0].name}, {dtype}")


def race(make, dtype):
    work, chosen, calls, bfgs = compiled(make, dtype)
    with jax.enable_x64(dtype == "float64"):
        x, nfev, success = jax.device_get(calls[chosen]())
        ends = [x, *(np.asarray(bfgs(tolerance)) for tolerance in TOLERANCES)]
    exact = jax.jit(jax.vmap(work.fun))
    values = np.array([exact(end.astype(float), work.data) for end in ends])
    least = np.nanmin(values, axis=0)
    ours, *theirs = values <= least + GOALS[dtype] * np.abs(least)
    rung = timing.matching(np.mean(theirs, axis=1), np.mean(ours & success))

    with jax.enable_x64(dtype == "float64"):
        outcomes = timing.race(calls | {"BFGS": lambda: bfgs(TOLERANCES[rung])}, seconds=0.6)
    took = {name: 1e6 * seconds / RUNS for name, (seconds, _) in outcomes.items()}
    return [
        work.name + " †" * (make in jobs.HELD_OUT),
        dtype,
        round(nfev.mean()),
        f"{share(ours & success)} / {share(theirs[rung])}",
        took[chosen],
        took["BFGS"] / took[chosen],
        chosen,
        took[chosen] / min(took["serial"], took["lockstep"]),
        took[chosen] / nfev.mean() / (took["alone"] / POINTS),
    ]


def measure(options):
    rows = []
    with timing.process_on(0) as first, timing.process_on(-1) as second:
        workers = dict(zip(GOALS, (first, second), strict=True))
        # They compile side by side, and are timed one at a time.
        for done in [worker.submit(prepare, dtype) for dtype, worker in workers.items()]:
            done.result()
        for dtype, worker in workers.items():
            own = [worker.submit(race, make, dtype).result() for make in MAKERS]
            mean = suites.geometric_mean([row[5] for row in own])
            rows += [*own, ["**Geometric mean**", dtype, "", "", "", f"**{mean:.2f}**", "", "", ""]]
    header = [
        "Job",
        "dtype",
        "Evaluations",
        "Solved: ours / BFGS",
        "µs a run",
        "Speed against BFGS",
    ]
    header += ['`"auto"` takes', "÷ the better", "÷ the objective alone"]
    is_newer = jax.__version_info__ >= (0, 11)
    yield Table("jobs on newer JAX", header, rows) if is_newer else Table("jobs", header, rows)
