"""Where each schedule wins, `sweep` against the JAX peers, and how busy lockstep stays."""

import batch_peers
import jax
import jax.numpy as jnp
import numpy as np
import report
import workloads

import grnm_jax as grnm

FEW = 64  # optimistix gets only these runs, and its time is scaled up.
plots = report.start(__doc__).plots


def vmapped(work, schedule):
    solve = jax.jit(jax.vmap(lambda x0, y: grnm.minimize(work.fun, x0, (y,), schedule=schedule)))
    starts, data = jax.device_put((work.starts, work.data))
    return lambda: solve(starts, data).fun


def small_solve(p, y):
    return jnp.sum(jnp.linalg.solve(jnp.eye(3) + jnp.diag(p**2), p - y[:3]) ** 2)


curves = workloads.curve_fit(512)
linear = workloads.Workload("3×3 linear solve", small_solve, curves.starts, curves.data)
rows, seconds = [], {}
for work in [workloads.valley(4096), *workloads.four(512)[1:], linear]:
    contenders = {name: vmapped(work, name) for name in ("serial", "lockstep", "auto")}
    contenders["sweep"] = lambda w=work: grnm.sweep(w.fun, w.starts, (w.data,), args_axes=0).fun
    peers = {
        "TFP": batch_peers.tensorflow_probability(work),
        "optimistix": batch_peers.optimistix(work.head(FEW)),
    }
    outcomes = workloads.race(contenders | peers, seconds=1.5)
    times = seconds[work.name] = {
        name: took * len(work.starts) / len(values) for name, (took, values) in outcomes.items()
    }
    least = np.minimum(outcomes["sweep"][1], outcomes["TFP"][1])
    enough = least * (1 + 1e-8) + 1e-10
    shares = [outcomes[name][1] for name in ("sweep", *peers)]
    shares = [f"{np.mean(values <= enough[: len(values)]):.0%}" for values in shares]
    rows.append(
        [
            f"{work.name}, {len(work.starts):,} runs",
            *times.values(),
            times["auto"] / min(times["serial"], times["lockstep"]),
            min(times[name] for name in peers) / times["sweep"],
            " / ".join(shares),
        ]
    )
header = ["Objective", *times, "auto ÷ better", "Best peer ÷ sweep", "Solved: sweep / peers"]
report.table("Seconds", header, rows)
report.bars(plots / "schedules.png", "seconds", seconds)

# Starts from 0.01 to 100 times as far out make the runs' lengths uneven.
work = workloads.valley(16_384)
far = 1 + (work.starts - 1) * 10 ** np.random.default_rng(0).uniform(-2, 2, (len(work.starts), 1))
work = workloads.Workload("uneven", work.fun, far, work.data)
slots = []


def counted(x):
    def on_host(x):
        slots.append(len(x))
        x = np.asarray(x)
        return 100 * (x[:, 1] - x[:, 0] ** 2) ** 2 + (1 - x[:, 0]) ** 2

    return jax.pure_callback(on_host, x[0], x, vmap_method="expand_dims")


nfev = np.asarray(jax.vmap(lambda x0: grnm.minimize(counted, x0, schedule="lockstep").nfev)(far))
outcomes = workloads.race(
    {"lockstep": vmapped(work, "lockstep"), "TFP": batch_peers.tensorflow_probability(work)}
)
print(f"\n16,384 runs of {nfev.min()} to {nfev.max()} evaluations, in lockstep")
print(f"Useful evaluations: {nfev.sum() / sum(slots):.1%}")
for name, (took, values) in outcomes.items():
    print(f"{name}: {took:.2f} s, {np.mean(values < 1e-10):.1%} reached f < 1e-10")
