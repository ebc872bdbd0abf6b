"""Pyomo's complementarity models. Importing this registers the solver, as `SolverFactory("torchvip")`."""

from ._layer import Layer
from ._solver import Solver as Solver

__all__ = ["Layer"]
