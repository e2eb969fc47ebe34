"""Table 1 of the paper beside `GRNM.paper()` and `SufficientDescent()`."""

import numpy as np

import grnm_jax as grnm

from .helpers import suites
from .helpers.report import Table, progress


def each_problem(problems, cases, results):
    rows = []
    for problem, case, (_, fun, nfev, _, stats) in zip(problems, cases, results, strict=True):
        own = [nfev, fun, 100 * stats.non_nm_evals / nfev]
        own += [f"{stats.qrs}/{stats.qrs - stats.reshapes}", stats.shape_failures]
        rows.append([case.name, problem.grnm_nfev, problem.grnm_minimum, *own])
    header = ["Problem", "Published NF", "Published f", "paper() NF", "f", "MS %", "QR/QR_f", "N_s"]
    return Table("each Table 1 problem", header, rows)


def measure(options):
    problems, cases = grnm.problems.table1(), suites.table1()
    solver, rows, results = suites.Solver(cases), [], {}
    for name, method, published in [
        ("GRNM.paper()", grnm.GRNM.paper(), [p.grnm_nfev for p in problems]),
        ("SufficientDescent()", grnm.SufficientDescent(), [p.sdnm_nfev for p in problems]),
    ]:
        progress(name)
        results[name] = solver(method, cases)
        nfev, solved = suites.evaluations(results[name]), suites.solved(cases, results[name]).sum()
        rows.append([f"`{name}`", solved, nfev.sum(), sum(published), np.median(nfev / published)])
    yield each_problem(problems, cases, results["GRNM.paper()"])
    header = ["Method", f"Solved of {len(cases)}", "Evaluations", "Published", "Median ratio"]
    yield Table("paper", header, rows)
