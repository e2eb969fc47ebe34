"""The evolution strategy, as one of GRNM's searches."""

from .search import EvolutionStrategy

__all__ = ["EvolutionStrategy"]
