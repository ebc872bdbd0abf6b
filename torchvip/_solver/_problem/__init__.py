"""From the user's arguments to one flat, frozen problem."""

from ._canonical import Canonical, canonical
from ._checks import are_items_tied, check_projection
from ._flat import Flat, flattened
from ._layout import Layout, layout_of
from ._packing import Packing, unpacked
from ._transformed import plain_problem, transforms_of

__all__ = [
    "Canonical",
    "Flat",
    "Layout",
    "Packing",
    "are_items_tied",
    "canonical",
    "check_projection",
    "flattened",
    "layout_of",
    "plain_problem",
    "transforms_of",
    "unpacked",
]
