"""Variational inequalities in PyTorch: find x in C with <F(x), z - x> >= 0 for all z in C."""

from . import imaging, methods, operators, penalties, problems, sets
from ._core import ConvergenceWarning
from ._solver import Multipliers, Result, iterate, solve

__version__ = "0.1.0"
__all__ = [
    "ConvergenceWarning",
    "Multipliers",
    "Result",
    "imaging",
    "iterate",
    "methods",
    "operators",
    "penalties",
    "problems",
    "sets",
    "solve",
]
