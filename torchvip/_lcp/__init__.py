"""Affine problems over polyhedra, solved for the point and its multipliers together.

Both the default method and the projection onto a polyhedron stand on this package, so it lies below them.
"""

from ._accuracy import LIMITS, backward_error, imbalance, is_runaway
from ._derivatives import tied_to_face
from ._facets import Facets, box_facets, lowered_facets, side_by_side, tensors_of
from ._problem import System
from ._proof import is_proof
from ._solve import solve_system

__all__ = [
    "LIMITS",
    "Facets",
    "System",
    "backward_error",
    "box_facets",
    "imbalance",
    "is_proof",
    "is_runaway",
    "lowered_facets",
    "side_by_side",
    "solve_system",
    "tensors_of",
    "tied_to_face",
]
