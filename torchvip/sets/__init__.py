"""Closed convex sets and their projections."""

from ._base import Bound as Bound
from ._base import Constraint as Constraint
from ._base import ConvexSet
from ._base import Face as Face
from ._base import as_set as as_set
from ._box import Box, Orthant, Reals
from ._closed_form import Ball, HalfSpace, Simplex
from ._polyhedron import Polyhedron
from ._product import Product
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
    "Simplex",
    "SublevelSet",
]
