"""Krylov solves, factorisations and scaling. Nothing here knows of variational inequalities."""

from ._conjugate_gradients import conjugate_gradients
from ._dense import solve_linear
from ._gmres import gmres
from ._vectors import dot, matvec, norm, quotient

__all__ = ["conjugate_gradients", "dot", "gmres", "matvec", "norm", "quotient", "solve_linear"]
