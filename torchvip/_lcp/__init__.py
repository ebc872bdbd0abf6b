"""Affine problems over polyhedra, solved for the point and its multipliers together.

Both the default method and the projection onto a polyhedron stand on this package, so it lies below them.
"""

from ._accuracy import LIMITS, Limits, kkt_residual, least_sizes, violations
from ._barrier import interior_step
from ._compiled import IS_BUILT
from ._constraints import Constraints
from ._derivatives import adjoint_on_face, implicit_on_face
from ._facets import Facets, box_facets, intersected, lowered_facets, lowered_rows, side_by_side
from ._one_call import LARGEST_IN_ONE_CALL, Exact, in_one_call
from ._room import stencil_inside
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
from ._triton import is_available as has_triton

__all__ = [
    "IS_BUILT",
    "LARGEST_IN_ONE_CALL",
    "LIMITS",
    "Constraints",
    "Exact",
    "Facets",
    "Limits",
    "Solution",
    "System",
    "adjoint_on_face",
    "box_facets",
    "by_active_set",
    "by_interior_point",
    "by_lemke",
    "certificate_of",
    "error_at",
    "error_of",
    "has_triton",
    "implicit_on_face",
    "in_one_call",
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
    "stencil_inside",
    "violations",
    "with_certificate",
]
