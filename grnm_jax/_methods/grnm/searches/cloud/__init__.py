"""Cloud steps, and the checks that call for them."""

from .search import CloudSteps

__all__ = ["CloudSteps"]
