"""The second-order stages of the default method."""

from ._conic import ConicNewton
from ._direct import Direct, affine_system
from ._fischer_burmeister import FischerBurmeister
from ._full_steps import FullSteps, suits_full_steps
from ._homotopy import Homotopy
from ._interior import InteriorNewton
from ._josephy import JosephyNewton
from ._krylov import NewtonKrylov
from ._relaxed import Relaxed, polyhedral_part
from ._separable import Separable
from ._stage import Handover, Iterate, Origin, Progress, Stage, jacobians_at, per_item
from ._subproblem import Effort

__all__ = [
    "ConicNewton",
    "Direct",
    "Effort",
    "FischerBurmeister",
    "FullSteps",
    "Handover",
    "Homotopy",
    "InteriorNewton",
    "Iterate",
    "JosephyNewton",
    "NewtonKrylov",
    "Origin",
    "Progress",
    "Relaxed",
    "Separable",
    "Stage",
    "affine_system",
    "jacobians_at",
    "per_item",
    "polyhedral_part",
    "suits_full_steps",
]
