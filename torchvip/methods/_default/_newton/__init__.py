"""The second-order stages of the default method."""

from ._direct import Direct, affine_system
from ._fischer_burmeister import FischerBurmeister
from ._full_steps import FullSteps, suits_full_steps
from ._homotopy import Homotopy
from ._interior import InteriorNewton
from ._jacobians import Jacobians
from ._josephy import JosephyNewton
from ._krylov import NewtonKrylov
from ._separable import Separable
from ._split import Split, split_point, split_problem
from ._stage import Handover, Iterate, Origin, Progress, Stage, per_item
from ._subproblem import Effort

__all__ = [
    "Direct",
    "Effort",
    "FischerBurmeister",
    "FullSteps",
    "Handover",
    "Homotopy",
    "InteriorNewton",
    "Iterate",
    "Jacobians",
    "JosephyNewton",
    "NewtonKrylov",
    "Origin",
    "Progress",
    "Separable",
    "Split",
    "Stage",
    "affine_system",
    "per_item",
    "split_point",
    "split_problem",
    "suits_full_steps",
]
