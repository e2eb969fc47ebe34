"""Test functions: the 39 problems of the GRNM paper's Table 1, and a few others."""

from ._functions import han1, han2, himmelblau, mckinnon, rosenbrock
from ._table1 import Problem, table1

__all__ = ["Problem", "han1", "han2", "himmelblau", "mckinnon", "rosenbrock", "table1"]
