"""Closed convex sets and their projections."""

from ._base import Bound as Bound
from ._base import Constraint as Constraint
from ._base import ConvexSet
from ._base import as_set as as_set
from ._base import bind as bind
from ._blocks import Reshaped as Reshaped
from ._box import Box, Orthant, Reals
from ._closed_form import Ball, HalfSpace
from ._cones import SecondOrderCone, Semidefinite
from ._polyhedron import Polyhedron
from ._product import Product
from ._simplex import Simplex, Simplices
from ._sublevel import SublevelSet

__all__ = [
    "Ball",
    "Box",
    "ConvexSet",
    "HalfSpace",
    "Orthant",
    "Polyhedron",
    "Product",
    "Reals",
    "SecondOrderCone",
    "Semidefinite",
    "Simplex",
    "Simplices",
    "SublevelSet",
]
