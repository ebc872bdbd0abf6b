"""Restores one tile, or one whole picture, by calls of `solve`."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from .._solver import ConvergenceWarning, Result, solve
from ..methods import Accelerated, Auto, Method
from ..sets import Box
from ._misfit import Misfit
from ._model import FractionalModel
from ._recipe import Stage

_WHITE = 0.98  # compression scatters clipped pixels down to about here
_BRIGHTEST = 20.0  # a clipped light may be this many times white
_STAGE_BUDGET = 1000


@dataclass(frozen=True)
class Task:
    """All that is the same for every tile of a picture."""

    kernel: Tensor
    stages: list[Stage]
    start_weight: float
    is_clipped: bool
    method: Method
    max_iter: int
    compile: bool


class Outcome(NamedTuple):
    image: Tensor
    last: Result


def restore(
    task: Task, observed: Tensor, visible: Tensor | None, boundary: str, history: bool, report: Callable[[float], None]
) -> Outcome:
    """The chosen method solves the last stage. Earlier stages only set that one up, so all methods meet the same VI."""
    white = observed >= _WHITE if task.is_clipped else None
    white = white if white is not None and white.any() else None
    misfit = Misfit(observed, task.kernel, boundary, _residual_bounds(observed, white, visible))
    box = Box(0, 1 if white is None else _ceiling(misfit.on_canvas(white.to(observed.dtype)), task.kernel))
    w = misfit.wiener(task.start_weight).clamp_(0, 1)
    for number, stage in enumerate(task.stages, 1):
        prior, is_last = stage.prior(w), number == len(task.stages)
        method = task.method if is_last else Auto()
        if isinstance(method, Auto):
            peak = float(misfit.response.abs().max()) ** 2
            method = Accelerated(step_size=0.98 * (1 + float(w.mean())) / (peak + prior.lipschitz))
        rounding = 2 * torch.finfo(w.dtype).eps * (1 + prior.lipschitz)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # `deblur` warns once for the whole picture
            result = solve(
                FractionalModel(misfit, prior, w),
                box,
                w,
                method=method,
                tol=max(stage.tolerance, rounding) * math.sqrt(w.numel()),
                max_iter=task.max_iter if is_last else _STAGE_BUDGET,
                history=history and is_last,
                compile=task.compile,
            )
        w = result.x
        report(number / len(task.stages))
    return Outcome(w[misfit.frame].clamp(0, 1), result)


def _residual_bounds(observed: Tensor, white: Tensor | None, visible: Tensor | None) -> tuple[Tensor, Tensor] | None:
    if white is None and visible is None:
        return None
    room = torch.full_like(observed[:1], math.inf)
    room = room if visible is None else torch.where(visible, room, 0)
    return -room, room if white is None else torch.where(white, 0, room)


def _ceiling(white: Tensor, kernel: Tensor) -> Tensor:
    """The box's upper bound: a light that clipped the picture lies among its white pixels, and may be brighter."""
    return 1 + (_BRIGHTEST - 1) * max_pool2d(white, 3, stride=1, padding=1)
