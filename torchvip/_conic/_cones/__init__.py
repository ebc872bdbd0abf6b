"""One file for each cone, and for each other kind of block."""

from ._base import Cone, Slope, Smoothed
from ._interval import Interval, Shrinkage, Unbounded
from ._projected import Projected, apart_from
from ._second_order import SecondOrder, onto_cone
from ._semidefinite import PositiveSemidefinite, without_negative_part

__all__ = [
    "Cone",
    "Interval",
    "PositiveSemidefinite",
    "Projected",
    "SecondOrder",
    "Shrinkage",
    "Slope",
    "Smoothed",
    "Unbounded",
    "apart_from",
    "onto_cone",
    "without_negative_part",
]
