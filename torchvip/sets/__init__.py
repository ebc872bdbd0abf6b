"""Closed convex sets and their projections."""

from ._base import ConvexSet, Intersection
from ._base import Projection as Projection
from ._base import as_set as as_set
from ._base import crossed_bounds as crossed_bounds
from ._base import fixed_entries as fixed_entries
from ._base import prepare as prepare
from ._blocks import Reshaped as Reshaped
from ._box import Box, Orthant, Reals
from ._closed_form import Ball, HalfSpace
from ._cones import SecondOrderCone, Semidefinite
from ._l1_ball import L1Ball
from ._moving import Moving
from ._polyhedron import Polyhedron
from ._preimage import Preimage
from ._prepared import Constraint as Constraint
from ._prepared import PreparedSet as PreparedSet
from ._prepared import ProxMap as ProxMap
from ._prepared import form_of as form_of
from ._product import Product
from ._simplex import Simplex, Simplices
from ._sublevel import LevelSet, SublevelSet

__all__ = [
    "Ball",
    "Box",
    "ConvexSet",
    "HalfSpace",
    "Intersection",
    "L1Ball",
    "LevelSet",
    "Moving",
    "Orthant",
    "Polyhedron",
    "Preimage",
    "Product",
    "Reals",
    "SecondOrderCone",
    "Semidefinite",
    "Simplex",
    "Simplices",
    "SublevelSet",
]
