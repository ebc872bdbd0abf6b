"""The first stage of the blind estimate: whether a picture is blurred, and where."""

from ._network import CELL, GRID, MotionNetwork
from ._survey import SEARCHED_SIDE, Survey, surveyed

__all__ = ["CELL", "GRID", "SEARCHED_SIDE", "MotionNetwork", "Survey", "surveyed"]
