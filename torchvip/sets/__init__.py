"""Closed convex sets and their projections."""

from ._base import Constraint as Constraint
from ._base import ConvexSet
from ._base import PreparedSet as PreparedSet
from ._base import Projection as Projection
from ._base import ProxMap as ProxMap
from ._base import as_set as as_set
from ._base import crossed_bounds as crossed_bounds
from ._base import prepare as prepare
from ._blocks import Reshaped as Reshaped
from ._box import Box, Orthant, Reals
from ._closed_form import Ball, HalfSpace
from ._cones import SecondOrderCone, Semidefinite
from ._intersection import Intersection, Preimage
from ._joint import JointForm as JointForm
from ._joint import has_several_constraints as has_several_constraints
from ._joint import tangent_facets as tangent_facets
from ._polyhedron import Polyhedron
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
