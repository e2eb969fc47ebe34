"""Model steps against `GRNM()` and the peers, in evaluations and in time."""

import hard_cases
import jax
import numpy as np
import report
import single_peers
import suites
import workloads
from matplotlib import pyplot

import grnm_jax as grnm

OURS = {"GRNM()": grnm.GRNM(), "Model steps": grnm.GRNM(model_steps=True)}
# COBYQA spends milliseconds on each evaluation.
PEER_BUDGETS = {"SciPy adaptive": 100_000, "NLopt BOBYQA": 100_000, "SciPy COBYQA": 500}
arguments = report.start(__doc__, nist=True)


def costs(cases, results):
    """Evaluations to reach "solved"; inf where it was never reached."""
    return np.where(suites.solved(cases, results), suites.evaluations(results), np.inf)


def ratio(cost, reference):
    both = np.isfinite(cost) & np.isfinite(reference)
    return suites.geometric_mean(cost[both] / reference[both])


cases = suites.table1() + suites.nist(arguments.nist)
spent = {name: costs(cases, suites.run(method, cases, True)) for name, method in OURS.items()}
for name, budget in PEER_BUDGETS.items():
    spent[name] = costs(cases, single_peers.run(single_peers.SOLVERS[name], cases, budget, True))
report.table(
    "Evaluations to reach solved: geometric mean ratios over the problems that both solve",
    ["Solver", "Table 1, of 39", "NIST, of 54", "÷ GRNM()", "Model steps ÷ this"],
    [
        [
            name,
            *(np.isfinite(part).sum() for part in np.split(cost, [39])),
            ratio(cost, spent["GRNM()"]),
            ratio(spent["Model steps"], cost),
        ]
        for name, cost in spent.items()
    ],
)

figure, ax = pyplot.subplots(figsize=(7, 4), layout="constrained")
vertices, budgets = np.array([case.x0.size + 1 for case in cases]), np.geomspace(3, 5000, 200)
for name, cost in spent.items():
    label = name + (" (stopped at 500 evaluations)" if "COBYQA" in name else "")
    ax.plot(budgets, np.mean(cost / vertices <= budgets[:, None], axis=1), label=label)
ax.set(xscale="log", xlabel="evaluations ÷ (n + 1)", ylabel="share of Table 1 and NIST solved")
ax.legend(loc="lower right")
figure.savefig(arguments.plots / "data_profiles.png", dpi=110)

rows = []
for make in (hard_cases.held_out, hard_cases.non_smooth, hard_cases.noisy):
    cases = make()
    plain, model = (costs(cases, suites.run(method, cases, True)) for method in OURS.values())
    ends = [suites.evaluations(suites.run(method, cases)) for method in OURS.values()]
    solved = [np.isfinite(cost).sum() for cost in (plain, model)]
    rows.append([make.__name__, len(cases), *solved, ratio(model, plain), ratio(*ends[::-1])])
header = [
    "Set",
    "Runs",
    "GRNM() solves",
    "Model steps solve",
    "Ratio to solved",
    "Ratio to the end",
]
report.table("Other objectives", header, rows)

rows = []
for n in (2, 4, 8):
    starts = workloads.valley(32, n).starts

    def solver(method, starts=starts):
        solve = jax.jit(
            jax.vmap(lambda x: grnm.minimize(grnm.problems.rosenbrock, x, method=method))
        )
        return lambda: solve(starts).nfev

    outcomes = workloads.race({name: solver(method) for name, method in OURS.items()}, seconds=0.5)
    (plain_time, plain), (model_time, model) = outcomes.values()
    break_even = 1e6 * (model_time - plain_time) / int(plain.sum() - model.sum())
    rows.append([n, round(float(plain.mean())), round(float(model.mean())), break_even])
header = ["n", "GRNM() evaluations", "With model steps", "Break-even µs per evaluation"]
report.table("Rosenbrock: the objective's cost above which model steps save time", header, rows)
