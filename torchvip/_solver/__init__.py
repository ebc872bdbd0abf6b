"""The one loop, its judge and result, multipliers and implicit derivatives."""

from ._loop import iterate, solve
from ._result import ConvergenceWarning, Result

__all__ = ["ConvergenceWarning", "Result", "iterate", "solve"]
