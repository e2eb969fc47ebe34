"""The geometry of `constraints` and `equalities`. It knows them only by their values."""

from .feasibility import find_feasible
from .linear import Linear, slope_error
from .projection import project
from .space import ReducedSpace

__all__ = ["Linear", "ReducedSpace", "find_feasible", "project", "slope_error"]
