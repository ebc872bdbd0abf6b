"""The projections that have no closed form."""

from ._augmented_lagrangian import jacobian_transposed_times, prepared_parts
from ._boundary_newton import BoundaryNewton
from ._projector import is_large, prepared_polyhedron

__all__ = ["BoundaryNewton", "is_large", "jacobian_transposed_times", "prepared_parts", "prepared_polyhedron"]
