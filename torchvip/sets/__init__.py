"""Closed convex sets and their projections."""

from ._base import ConvexSet, Intersection
from ._base import Projection as Projection
from ._base import as_set as as_set
from ._blocks import Reshaped as Reshaped
from ._box import Box, Orthant, Reals
from ._closed_form import Ball, HalfSpace
from ._cones import SecondOrderCone, Semidefinite
from ._joint import JointForm as JointForm
from ._joint import has_several_constraints as has_several_constraints
from ._joint import tangent_facets as tangent_facets
from ._polyhedron import Polyhedron
from ._preimage import Preimage
from ._prepared import Constraint as Constraint
from ._prepared import PreparedSet as PreparedSet
from ._prepared import ProxMap as ProxMap
from ._prepared import crossed_bounds as crossed_bounds
from ._prepared import fixed_entries as fixed_entries
from ._prepared import prepare as prepare
from ._product import Product
from ._simplex import Simplex, Simplices
from ._sublevel import SublevelSet

__all__ = [
    "Ball",
    "Box",
    "ConvexSet",
    "HalfSpace",
    "Intersection",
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
