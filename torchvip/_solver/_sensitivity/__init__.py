"""Multipliers, and derivatives of the solution."""

from ._derivatives import differentiable_solution
from ._multipliers import Multipliers, MultiplierSource, multiplier_source
from ._solved import Solved

__all__ = ["MultiplierSource", "Multipliers", "Solved", "differentiable_solution", "multiplier_source"]
