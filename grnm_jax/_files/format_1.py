"""Turning a state of format 1, which named arrays by that release's private paths, into format 2.

The files of a checkpoint have the same contents in both formats.
"""

import re
from typing import Any

import numpy as np

# The first old prefix that fits is replaced.
_PREFIXES = {
    "._layout.other_arrays": "start",
    "._setup.method.base.": "method.",
    "._setup.region.constraints.data": "constraints",
    "._setup.region.": "",
    "._setup.": "",
    "._run.walk.ranking.stored": "simplex.vertices",
    "._run.walk.ranking.": "simplex.",
    "._run.walk.log.": "search.model.archive.",
    "._run.tally.aux": "aux",
    "._run.memory[1].stage": "search.model.action",
    "._run.memory[1].model.": "search.model.memory.",
    "._run.memory[1].": "search.model.memory.",
    "._run.": "",
}
_PROPOSED = 1


def migrate(
    header: dict[str, Any], arrays: dict[str, np.ndarray]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    arrays = {_renamed(name): array for name, array in arrays.items()}
    summary = re.sub(r"^WithModelSteps\((.*?)\) with ", r"\1 with ", header["kinds"])
    arrays["tally.noise"] = np.zeros_like(arrays["tally.fun"])
    arrays["tally.is_estimate"] = np.zeros_like(arrays["waiting"])
    arrays |= {f"latest_{name}": array for name, array in arrays.items() if name.startswith("aux")}
    if "search.model.action" in arrays:
        # A model step under way becomes a block of one point.
        arrays["block.points"] = arrays.pop("search.model.memory.point")[..., None, :]
        arrays["block.size"] = np.asarray(arrays["search.model.action"] == _PROPOSED, np.int32)
        arrays["block.values"] = np.zeros_like(arrays["tally.fun"])[..., None]
        arrays["block.told"] = np.zeros_like(arrays["block.size"])
        arrays["block.evaluations"] = arrays["tally.nfev"]
        arrays["search.model.wait"] = arrays["walk.leash"]
    return {"summary": summary, "needs_like": "has format 1, which lacks the start's form"}, arrays


def _renamed(name: str) -> str:
    name = name.replace("._run.memory[0].", "._run.memory.", 1)
    old = next(prefix for prefix in _PREFIXES if name.startswith(prefix))
    return _PREFIXES[old] + name.removeprefix(old)
