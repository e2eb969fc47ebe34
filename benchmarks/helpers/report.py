"""Tables, plots and progress."""

import sys
import time
from collections.abc import Iterable
from typing import NamedTuple


class Table(NamedTuple):
    name: str
    """The docs hold a table under the line `<!-- table: name -->`."""
    header: list
    rows: Iterable

    def markdown(self):
        rows = (self.header, ["---"] * len(self.header), *self.rows)
        return "".join("| " + " | ".join(map(text, row)) + " |\n" for row in rows)


def text(cell):
    cell = cell.item() if hasattr(cell, "item") else cell
    if isinstance(cell, float):
        return f"{cell:,.0f}" if 1e3 <= abs(cell) < 1e7 else f"{cell:.3g}"
    return f"{cell:,}" if type(cell) is int else str(cell)


def share(flags):
    """A percentage, which is 100% or 0% only if that is exact."""
    mean = float(sum(map(bool, flags)) / len(flags))
    return f"{mean:.0%}" if mean in (0, 1) else f"{min(max(mean, 0.001), 0.999):.1%}"


def progress(message, indent=4):
    print(time.strftime("%H:%M:%S"), " " * indent + message, file=sys.stderr, flush=True)


def bars(path, title, groups):
    """Plot `{group: {contender: value}}` as bars on a log scale."""
    from matplotlib import pyplot

    names = list(dict.fromkeys(name for values in groups.values() for name in values))
    figure, ax = pyplot.subplots(figsize=(7.5, 4), layout="constrained")
    height = 0.8 / len(names)
    for k, name in enumerate(names):
        rows = [(i, values[name]) for i, values in enumerate(groups.values()) if name in values]
        ax.barh(
            [i + k * height for i, _ in rows],
            [value for _, value in rows],
            height,
            label=name.replace("`", ""),
        )
    ax.set_yticks([i + 0.4 - height / 2 for i in range(len(groups))], list(groups))
    ax.set(xscale="log", xlabel=title)
    ax.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)
