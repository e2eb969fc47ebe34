"""What the benchmarks share on the command line and on screen."""

import argparse
import os
import platform
from pathlib import Path

import jax
import matplotlib

matplotlib.use("Agg")


def start(description, nist=False):
    """Read the arguments, and print what the figures were measured on."""
    parser = argparse.ArgumentParser(description=description)
    if nist:
        parser.add_argument("nist", type=Path, help="the folder of NIST's 27 StRD .dat files")
    parser.add_argument("--plots", type=Path, default=Path(), help="where to save plots")
    arguments = parser.parse_args()
    devices = f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores"
    print(f"Python {platform.python_version()}, JAX {jax.__version__}, {devices}")
    return arguments


def table(title, header, rows):
    """Print a Markdown table."""

    def text(cell):
        if isinstance(cell, float):
            return f"{cell:,.0f}" if 1e3 <= abs(cell) < 1e7 else f"{cell:.3g}"
        return f"{cell:,}" if isinstance(cell, int) else str(cell)

    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        cells = [cell.item() if hasattr(cell, "item") else cell for cell in row]
        print("| " + " | ".join(map(text, cells)) + " |", flush=True)


def bars(path, title, groups):
    """Plot `{group: {contender: value}}` as bars on a log scale."""
    from matplotlib import pyplot

    names = list(dict.fromkeys(name for values in groups.values() for name in values))
    figure, ax = pyplot.subplots(figsize=(7.5, 4), layout="constrained")
    height = 0.8 / len(names)
    for k, name in enumerate(names):
        rows = [(i, values[name]) for i, values in enumerate(groups.values()) if name in values]
        ax.barh([i + k * height for i, _ in rows], [value for _, value in rows], height, label=name)
    ax.set_yticks([i + 0.4 - height / 2 for i in range(len(groups))], list(groups))
    ax.set(xscale="log", xlabel=title)
    ax.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)
