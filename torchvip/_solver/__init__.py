"""The one loop, its judge and result, multipliers and implicit derivatives."""

from ._api import iterate, solve
from ._multipliers import Multipliers
from ._result import Result

__all__ = ["Multipliers", "Result", "iterate", "solve"]
