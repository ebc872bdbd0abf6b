"""Multipliers, and derivatives of the solution."""

from ._deferred import AffineProblem, ShortSolve, with_derivatives
from ._derivatives import differentiable_solution
from ._multipliers import Multipliers, MultiplierSource, multiplier_source
from ._solved import Solved

__all__ = [
    "AffineProblem",
    "MultiplierSource",
    "Multipliers",
    "ShortSolve",
    "Solved",
    "differentiable_solution",
    "multiplier_source",
    "with_derivatives",
]
