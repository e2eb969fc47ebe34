"""Table 1 of the paper beside `GRNM.paper()`, `GRNM()` and `SufficientDescent()`."""

import numpy as np
import report
import suites

import grnm_jax as grnm

report.start(__doc__)
problems, cases = grnm.problems.table1(), suites.table1()
paper, default, descent = (
    suites.run(method, cases)
    for method in (grnm.GRNM.paper(), grnm.GRNM(), grnm.SufficientDescent())
)

rows = []
for case, problem, ours, tuned in zip(cases, problems, paper, default, strict=True):
    stats = ours.stats
    own = [ours.nfev, ours.fun, 100 * stats.non_nm_evals / ours.nfev]
    own += [f"{stats.qrs}/{stats.qrs - stats.reshapes}", stats.shape_failures]
    rows.append([case.name, problem.grnm_nfev, problem.grnm_minimum, *own, tuned.nfev, tuned.fun])
header = ["Problem", "Published NF", "Published f", "paper() NF", "f", "MS %", "QR/QR_f", "N_s"]
report.table("Each problem", [*header, "GRNM() NF", "f"], rows)

published = np.array([(problem.grnm_nfev, problem.sdnm_nfev) for problem in problems]).T
report.table(
    "Summary",
    ["Method", "Solved of 39", "Evaluations", "Published", "Median ratio", "Out of budget"],
    [
        [
            name,
            suites.solved(cases, results).sum(),
            suites.evaluations(results).sum(),
            counts.sum(),
            np.median(suites.evaluations(results) / counts),
            sum(result.status == grnm.Status.MAX_EVALS for result in results),
        ]
        for name, results, counts in [
            ("GRNM.paper()", paper, published[0]),
            ("GRNM()", default, published[0]),
            ("SufficientDescent()", descent, published[1]),
        ]
    ],
)
