"""GRNM: a core that alone ends a run, and searches that only propose points."""

from .method import GRNM

__all__ = ["GRNM"]
