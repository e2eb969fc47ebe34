"""Model steps against `GRNM()` and the peers, in evaluations and in time."""

import itertools

import jax
import numpy as np
from matplotlib import pyplot

import grnm_jax as grnm

from .helpers import hard_cases, single_peers, suites, timing, workloads
from .helpers.report import Table, progress

PLAIN, MODEL = "`GRNM()`", "Model steps"
OURS = {PLAIN: grnm.GRNM(), MODEL: grnm.GRNM(model_steps=True)}
# COBYQA spends milliseconds on each evaluation.
PEER_BUDGETS = {"SciPy adaptive": None, "NLopt BOBYQA": None, "SciPy COBYQA": 500}


def costs(cases, results):
    """Evaluations to reach "solved"; inf where it was never reached."""
    return np.where(suites.solved(cases, results), suites.evaluations(results), np.inf)


def ratio(cost, reference):
    both = np.isfinite(cost) & np.isfinite(reference)
    return f"{suites.geometric_mean(cost[both] / reference[both]):.2f}"


def against_peers(spent):
    split, rows = len(suites.table1()), []
    for name, cost in spent.items():
        solved = [np.isfinite(part).sum() for part in np.split(cost, [split])]
        rows.append([name, *solved, ratio(cost, spent[PLAIN])])
    header = ["Solver", f"Table 1, of {split}", f"NIST, of {len(cost) - split}", f"÷ {PLAIN}"]
    return Table("model steps and peers", header, rows)


def draw_profiles(path, cases, spent):
    figure, ax = pyplot.subplots(figsize=(7, 4), layout="constrained")
    vertices, budgets = np.array([case.x0.size + 1 for case in cases]), np.geomspace(3, 5000, 200)
    for name, cost in spent.items():
        limit = f" (stopped at {PEER_BUDGETS[name]} evaluations)" if PEER_BUDGETS.get(name) else ""
        solved = np.mean(cost / vertices <= budgets[:, None], axis=1)
        ax.plot(budgets, solved, label=name.strip("`") + limit)
    ax.set(xscale="log", xlabel="evaluations ÷ (n + 1)", ylabel="share of Table 1 and NIST solved")
    ax.legend(loc="lower right")
    figure.savefig(path, dpi=110)


def other_sets(solver, sets):
    rows = []
    for name, cases in sets.items():
        plain, model = (costs(cases, solver(method, cases, True)) for method in OURS.values())
        solved = [np.isfinite(cost).sum() for cost in (plain, model)]
        rows.append([name, len(cases), *solved, ratio(model, plain)])
    header = ["Set", "Runs", f"{PLAIN} solves", "Model steps solve", f"Model steps ÷ {PLAIN}"]
    return Table("model steps elsewhere", header, rows)


def break_even(n):
    """The cost of an evaluation above which model steps save time."""
    starts = workloads.valley(32, n).starts

    def solver(method):
        solve = jax.jit(
            jax.vmap(lambda x: grnm.minimize(grnm.problems.rosenbrock, x, method=method))
        )
        return lambda: solve(starts).nfev

    outcomes = timing.race({name: solver(method) for name, method in OURS.items()}, seconds=0.5)
    (plain_time, plain), (model_time, model) = outcomes.values()
    cost = 1e6 * (model_time - plain_time) / int(plain.sum() - model.sum())
    return [n, round(float(plain.mean())), round(float(model.mean())), f"{cost:.0f} µs"]


def measure(options):
    cases = suites.table1() + suites.nist(options.nist)
    sets = {
        "Other Moré-Garbow-Hillstrom functions, not used for tuning": hard_cases.held_out(),
        "Non-smooth": hard_cases.non_smooth(),
        "Noisy": hard_cases.noisy(),
    }
    solver, results = suites.Solver(itertools.chain(cases, *sets.values())), {}
    for name, method in OURS.items():
        progress(name)
        results[name] = solver(method, cases, until_solved=True)
    results |= single_peers.run_all(PEER_BUDGETS, options.nist, until_solved=True)
    spent = {name: costs(cases, found) for name, found in results.items()}
    yield against_peers(spent)
    draw_profiles(options.results / "data_profiles.png", cases, spent)
    progress("Other objectives")
    yield other_sets(solver, sets)
    progress("Perturbed starts")
    yield suites.perturbed_starts("model steps from perturbed starts", solver, OURS[MODEL])
    progress("Break-even cost")
    header = ["n", f"Evaluations with {PLAIN}", "With model steps", "Break-even cost"]
    yield Table("break-even", header, [break_even(n) for n in (2, 4, 8)])
