"""Grid Restrained Nelder-Mead and its simplex relatives, batched in JAX."""

from . import compat, plot, problems, simplex, stop
from ._codes import Status, Step
from ._front.ask_tell import ask, init, solution, tell
from ._front.callback import Iteration, print_iteration
from ._front.minimize import minimize, resume
from ._front.multistart import Minima, Search, multistart
from ._front.solution import Solution, Stats
from ._front.state import State
from ._front.storage import load, save
from ._front.sweep import sweep
from ._methods.box_complex import BoxComplex
from ._methods.grnm import GRNM
from ._methods.kelley import KelleyRestart
from ._methods.nelder_mead import NelderMead
from ._methods.oneill import ONeillRestart
from ._methods.spendley import Spendley
from ._methods.sufficient_descent import SufficientDescent
from ._schedules.history import History

__all__ = [
    "GRNM",
    "BoxComplex",
    "History",
    "Iteration",
    "KelleyRestart",
    "Minima",
    "NelderMead",
    "ONeillRestart",
    "Search",
    "Solution",
    "Spendley",
    "State",
    "Stats",
    "Status",
    "Step",
    "SufficientDescent",
    "ask",
    "compat",
    "init",
    "load",
    "minimize",
    "multistart",
    "plot",
    "print_iteration",
    "problems",
    "resume",
    "save",
    "simplex",
    "solution",
    "stop",
    "sweep",
    "tell",
]
