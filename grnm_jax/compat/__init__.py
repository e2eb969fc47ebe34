"""Adapters for SciPy, MATLAB and optimistix."""

from typing import TYPE_CHECKING, Any

from ._matlab import fminsearch
from ._scipy import scipy_method

if TYPE_CHECKING:
    from ._optimistix import OptimistixGRNM

__all__ = ["OptimistixGRNM", "fminsearch", "scipy_method"]


def __getattr__(name: str) -> Any:
    if name != "OptimistixGRNM":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        from ._optimistix import OptimistixGRNM
    except ModuleNotFoundError as error:
        raise ImportError("OptimistixGRNM needs optimistix: `pip install optimistix`.") from error
    return OptimistixGRNM
