"""`solve`, the one loop, and the result."""

from ._api import iterate, solve
from ._iterates import Update, iterates_of
from ._problem import canonical
from ._result import Result
from ._sensitivity import Multipliers

__all__ = ["Multipliers", "Result", "Update", "canonical", "iterate", "iterates_of", "solve"]
