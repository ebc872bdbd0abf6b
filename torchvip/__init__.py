"""Variational inequalities in PyTorch: find x in C with `<F(x), z - x> >= 0` for all z in C."""

from . import benchmarks, imaging, methods, operators, penalties, problems, sets
from ._core import ConvergenceWarning
from ._solver import Multipliers, Result, iterate, solve
from ._version import __version__ as __version__

__all__ = [
    "ConvergenceWarning",
    "Multipliers",
    "Result",
    "benchmarks",
    "imaging",
    "iterate",
    "methods",
    "operators",
    "penalties",
    "problems",
    "sets",
    "solve",
]
