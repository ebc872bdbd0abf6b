"""The projections that have no closed form."""

from ._any_form import prepared_form
from ._polyhedral import is_large, prepared_polyhedron

__all__ = ["is_large", "prepared_form", "prepared_polyhedron"]
