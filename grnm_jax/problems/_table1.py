"""Table 1 of Bűrmen, Puhan and Tuma (2006)."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from .._types import Residuals, Scalar, Vector
from . import _residuals as r
from ._functions import mckinnon, rosenbrock


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A row of Table 1."""

    name: str
    fun: Callable[[Vector], Scalar]
    """The objective."""
    x0: np.ndarray
    """The standard start."""
    simplex: np.ndarray | None
    """The first simplex, for the one row that has its own."""
    grnm_nfev: int
    """The evaluations that the paper reports for GRNM."""
    grnm_minimum: float
    """The value that it reached."""
    sdnm_nfev: int
    """The evaluations that the paper reports for the sufficient descent method."""


_ROOT = math.sqrt(33)
_SIMPLICES = {"McKinnon (alt)": ((0, 0), (1, 1), ((1 + _ROOT) / 8, (1 - _ROOT) / 8))}

# fmt: off
_ROWS = (
    ("Rosenbrock", rosenbrock, (-1.2, 1), 517, 1.79285e-17, 285),
    ("Freudenstein and Roth", r.freudenstein_roth, (0.5, -2), 274, 48.9843, 217),
    ("Powell badly scaled", r.powell_badly_scaled, (0, 1), 1245, 1.87891e-25, 969),
    ("Brown badly scaled", r.brown_badly_scaled, (1, 1), 595, 4.45581e-17, 498),
    ("Beale", r.beale, (1, 1), 183, 1.13556e-18, 191),
    ("Jennrich and Sampson", r.jennrich_sampson, (0.3, 0.4), 149, 124.362, 157),
    ("McKinnon", mckinnon, (0, 0), 380, -0.25, 426),
    ("McKinnon (alt)", mckinnon, (0, 0), 210, -0.25, 351),
    ("Helical valley", r.helical_valley, (-1, 0, 0), 591, 1.64083e-16, 342),
    ("Bard", r.bard, (1, 1, 1), 427, 0.00821488, 1134),
    ("Gaussian", r.gaussian, (0.4, 1, 0), 252, 1.12793e-08, 194),
    ("Meyer", r.meyer, (0.02, 4000, 250), 7269, 87.9459, 2801),
    ("Gulf research", r.gulf, (5, 2.5, 0.15), 955, 2.92451e-21, 529),
    ("Box", r.box, (0, 10, 20), 923, 1.9113e-20, 478),
    ("Powell singular", r.powell_singular, (3, -1, 0, 1), 1280, 3.43198e-25, 1045),
    ("Wood", r.wood, (-3, -1) * 2, 1177, 2.50092e-17, 656),
    ("Kowalik and Osborne", r.kowalik_osborne, (0.25, 0.39, 0.415, 0.39), 566, 0.000307506, 653),
    ("Brown and Dennis", r.brown_dennis, (25, 5, -5, -1), 620, 85822.2, 603),
    ("Quadratic", r.quadratic, (2,) + (1,) * 3, 427, 2.82657e-17, 440),
    ("Penalty (1)", r.penalty1, (1, 2, 3, 4), 1596, 2.24998e-05, 1848),
    ("Penalty (2)", r.penalty2, (0.5,) * 4, 2274, 9.37629e-06, 4689),
    ("Osborne (1)", r.osborne1, (0.5, 1.5, -1, 0.01, 0.02), 1766, 5.46489e-05, 1488),
    ("Brown almost linear", r.brown_almost_linear, (0.5,) * 5, 769, 4.03372e-18, 648),
    ("Biggs EXP6", r.biggs, (1, 2, 1, 1, 1, 1), 2877, 1.12896e-20, 4390),
    ("Extended Rosenbrock", rosenbrock, (-1.2, 1) * 3, 2345, 9.06455e-18, 3110),
    ("Brown almost linear", r.brown_almost_linear, (0.5,) * 7, 1473, 4.83079e-18, 1539),
    ("Quadratic", r.quadratic, (2,) + (1,) * 7, 1124, 1.96893e-16, 1002),
    ("Extended Rosenbrock", rosenbrock, (-1.2, 1) * 4, 2996, 1.50285e-17, 5314),
    ("Variably dimensional", r.variably_dimensioned,
     (0.875, 0.75, 0.625, 0.5, 0.375, 0.25, 0.125, 0), 2634, 7.66228e-16, 2563),
    ("Extended Powell", r.powell_singular, (3, -1, 0, 1) * 2, 7014, 1.63762e-25, 7200),
    ("Watson", r.watson, (0,) * 9, 5394, 1.39976e-06, 5256),
    ("Extended Rosenbrock", rosenbrock, (-1.2, 1) * 5, 6208, 1.77981e-17, 7629),
    ("Penalty (1)", r.penalty1, (1, 2, 3, 4, 5, 6, 7, 8, 9, 10), 11514, 7.08765e-05, 9200),
    ("Penalty (2)", r.penalty2, (0.5,) * 10, 31206, 0.000293661, 32768),
    ("Trigonometric", r.trigonometric, (0.1,) * 10, 1521, 1.49481e-16, 2466),
    ("Osborne (2)", r.osborne2, (1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5),
     3263, 0.0401377, 6416),
    ("Extended Powell", r.powell_singular, (3, -1, 0, 1) * 3, 12846, 5.51619e-28, 20076),
    ("Quadratic", r.quadratic, (2,) + (1,) * 15, 3639, 4.70425e-16, 2352),
    ("Quadratic", r.quadratic, (2,) + (1,) * 23, 6067, 4.06413e-16, 4766),
)
# fmt: on


def table1() -> list[Problem]:
    """The 39 problems, in the paper's order."""
    return [
        Problem(
            name,
            function if function in (rosenbrock, mckinnon) else _sum_of_squares(function),
            np.array(x0, float),
            np.array(_SIMPLICES[name], float) if name in _SIMPLICES else None,
            nfev,
            minimum,
            sdnm_nfev,
        )
        for name, function, x0, nfev, minimum, sdnm_nfev in _ROWS
    ]


@functools.cache
def _sum_of_squares(residuals: Callable[[Vector], Residuals]) -> Callable[[Vector], Scalar]:
    return lambda x: jnp.sum(residuals(jnp.asarray(x)) ** 2)
