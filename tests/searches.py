"""Searches for the tests. `Compass` is the one that `docs/architecture.md` shows."""

import re

from .helpers import ROOT


def _from_the_docs():
    page = (ROOT / "docs" / "architecture.md").read_text()
    namespace = {"__name__": __name__}
    exec(re.search(r"^```python\n(.*?)^```", page, re.S | re.M)[1], namespace)
    return namespace["Compass"]


Compass = _from_the_docs()
