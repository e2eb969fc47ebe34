"""Plots of runs, fits and searches. They need matplotlib, from the `plot` extra."""

from ._fits import fit
from ._parameters import maps, profile
from ._runs import basins, convergence, simplices

__all__ = ["basins", "convergence", "fit", "maps", "profile", "simplices"]
