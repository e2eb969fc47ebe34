"""The searches that GRNM may try between its own steps."""

from .base import AbstractSearch
from .cloud import CloudSteps
from .model import ModelSteps

# When several want a turn, the first here gets it.
SEARCHES: list[type[AbstractSearch]] = [
    ModelSteps,
    CloudSteps,
]
