"""Newton's method on a box, where each entry of F depends on its own unknown alone. It stays on the device.

x+ = P(x - F(x) / F'(x))
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...._core import Linearised
from ..._parts import VI
from ._stage import Handover, Iterate, Origin, Progress, Stage

_SETBACK = 0.9  # if every item's move is longer than this share of the one before, the stage ends


class _Memory(NamedTuple):
    point: Iterate
    slopes: Tensor | None  # None if they have yet to be worked out
    last_move: Tensor | float = torch.inf


@dataclass(frozen=True)
class Separable(Stage):
    first_slopes: Tensor
    name = "newton"
    origin = Origin.START

    def start(self, vi: VI, given: Handover) -> _Memory:
        return _Memory(given.point, self.first_slopes)

    def step(self, vi: VI, memory: _Memory, is_running: np.ndarray | None) -> Progress:
        x, fx = memory.point
        slopes = memory.slopes
        if slopes is None:
            graph = Linearised.at(vi.operator, x)
            slopes = graph.column_sums if graph else torch.zeros_like(x)
        new_x = vi.project(torch.where(slopes > 0, x - fx / slopes, x))
        new = Iterate(new_x, vi.operator(new_x))
        move = vi.norm(new_x - x)
        has_gained = (move < _SETBACK * memory.last_move) & vi.norm(new.fx).isfinite()
        point = new.where(has_gained, memory.point)
        # The rate is quadratic, so after so short a move only rounding is left.
        goes_on = has_gained & (move > torch.finfo(x.dtype).eps ** 0.6 * vi.norm(x))
        return Progress(self, point, _Memory(point, None, torch.where(goes_on, move, 0)), is_over=not goes_on.any())
