"""`solve`, the one loop, and the result."""

from ._api import iterate, solve
from ._result import Result
from ._sensitivity import Multipliers

__all__ = ["Multipliers", "Result", "iterate", "solve"]
