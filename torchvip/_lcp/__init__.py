"""Affine problems over polyhedra, solved for the point and its multipliers together.

Both the default method and the projection onto a polyhedron stand on this package, so it lies below them.
"""

from ._accuracy import LIMITS, Limits, kkt_residual, least_sizes, violations
from ._barrier import interior_step
from ._compiled import IS_BUILT, LARGEST_COMPILED
from ._constraints import Constraints
from ._derivatives import implicit_on_face
from ._facets import Facets, box_facets, intersected, lowered_facets, lowered_rows, side_by_side
from ._solve import (
    Solution,
    by_active_set,
    by_interior_point,
    by_lemke,
    certificate_of,
    error_at,
    error_of,
    is_infeasible,
    nearest_inside,
    solve_system,
    with_certificate,
)
from ._system import System

__all__ = [
    "IS_BUILT",
    "LARGEST_COMPILED",
    "LIMITS",
    "Constraints",
    "Facets",
    "Limits",
    "Solution",
    "System",
    "box_facets",
    "by_active_set",
    "by_interior_point",
    "by_lemke",
    "certificate_of",
    "error_at",
    "error_of",
    "implicit_on_face",
    "interior_step",
    "intersected",
    "is_infeasible",
    "kkt_residual",
    "least_sizes",
    "lowered_facets",
    "lowered_rows",
    "nearest_inside",
    "side_by_side",
    "solve_system",
    "violations",
    "with_certificate",
]
