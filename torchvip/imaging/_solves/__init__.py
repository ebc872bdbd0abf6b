"""Restores a picture by calls of `solve`: whole or in tiles, on threads, a device or several ranks."""

from ._ranks import Ranks
from ._task import Piece, Report, Run, Solved, Solver, Task, merged, share_of
from ._tiled import Tiling, restore_in_tiles

__all__ = [
    "Piece",
    "Ranks",
    "Report",
    "Run",
    "Solved",
    "Solver",
    "Task",
    "Tiling",
    "merged",
    "restore_in_tiles",
    "share_of",
]
