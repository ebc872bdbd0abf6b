"""Convex penalties g, which take the place of the set: `solve(F, g, x0)` finds x with 0 in F(x) + dg(x)."""

from ._penalties import L1, Penalty, Prox
from ._penalties import PenaltySet as PenaltySet

__all__ = ["L1", "Penalty", "Prox"]
