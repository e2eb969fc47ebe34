"""The searches that GRNM may try between its own steps."""

from .base import AbstractSearch
from .evolution.search import EvolutionStrategy
from .model import ModelSteps

# When several want a turn, the first here gets it.
SEARCHES: list[type[AbstractSearch]] = [ModelSteps, EvolutionStrategy]
