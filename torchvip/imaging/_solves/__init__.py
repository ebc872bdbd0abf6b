"""Restores a picture by calls of `solve`: whole or in tiles, on threads, a device or several ranks."""

from ._ranks import Ranks
from ._task import Piece, Report, Run, Solver, Task, merged
from ._tiled import Tiling, restore_in_tiles

__all__ = ["Piece", "Ranks", "Report", "Run", "Solver", "Task", "Tiling", "merged", "restore_in_tiles"]
