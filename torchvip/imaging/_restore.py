"""Restores one tile, or one whole picture, by calls of `solve`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._solver import Result, solve
from ..methods import Accelerated, Auto, Method
from ..sets import Box
from ._blur import dilated
from ._misfit import Misfit
from ._model import FractionalModel
from ._priors import Parted, Prior, Seams
from ._recipe import Stage
from ._ringing import RingingGuard
from ._spectrum import WHITE
from ._start import warmed

_BRIGHTEST = 20.0  # a clipped light may be this many times white
_STAGE_BUDGET = 1000


@dataclass(frozen=True)
class Task:
    """How to restore a picture. Only `seams` differs between its tiles."""

    kernel: Tensor
    stages: list[Stage]
    start_weight: float
    is_clipped: bool
    guarded_noise: float | None  # set where the kernel may be wrong
    method: Method
    max_iter: int
    compile: bool
    seams: Seams = ()


class Outcome(NamedTuple):
    image: Tensor
    last: Result


def restore(
    task: Task,
    observed: Tensor,
    visible: Tensor | None,
    boundary: str,
    history: bool,
    report: Callable[[float], object],
) -> Outcome:
    """The chosen method solves the last stage. Earlier stages only set that one up, so all methods meet the same VI."""
    white = observed >= WHITE if task.is_clipped else None
    white = white if white is not None and white.any() else None
    if visible is not None:
        # Beyond the blur's reach the filled-in values serve as data: with none, the scene there would drift.
        visible = visible | (dilated(visible[None].to(observed.dtype), max(task.kernel.shape) + 2)[0] == 0)
    misfit = Misfit(observed, task.kernel, boundary, _residual_bounds(observed, white, visible))
    box = Box(0, 1 if white is None else _ceiling(misfit.on_canvas(white.to(observed.dtype))))
    w = misfit.wiener(task.start_weight).clamp_(0, 1)
    guard = None if task.guarded_noise is None else RingingGuard(misfit, task.kernel, task.guarded_noise)
    if guard:
        w = guard.distrust_flat_areas(w)
    guess, warm_up = warmed(misfit, _prior(task, task.stages[0], w), w, box)
    for number, stage in enumerate(task.stages, 1):
        is_last = number == len(task.stages)
        # A named method is there to be compared, so the warm-up does not do its work for it.
        start = w if is_last and not isinstance(task.method, Auto) else guess
        result = _solve(task, misfit, stage, guess, start, box, is_last, history)
        if guard and number == 1 and (calmed := guard.distrust_misfits(result.x)) is not None:
            result = _solve(task, misfit, stage, calmed, calmed, box, is_last, history)
        w = guess = result.x
        report(number / len(task.stages))
    if len(task.stages) == 1 and isinstance(task.method, Auto):  # the warm-up did part of this very solve's work
        residuals = None if result.history is None else torch.cat([warm_up, result.history])
        result = replace(result, iterations=len(warm_up) + result.iterations, history=residuals)
    return Outcome(w[misfit.frame].clamp(0, 1), result)


def _prior(task: Task, stage: Stage, pilot: Tensor) -> Prior:
    return Parted(stage.prior, pilot, task.seams) if any(task.seams) else stage.prior(pilot)


def _solve(
    task: Task, misfit: Misfit, stage: Stage, w: Tensor, start: Tensor, box: Box, is_last: bool, history: bool
) -> Result:
    prior, method = _prior(task, stage, w), task.method if is_last else Auto()
    lipschitz = float((misfit.passed + prior.curvature(misfit.roughness)).max())
    if isinstance(method, Auto):
        # Momentum is stable on a quadratic up to 4 / 3 of the usual step.
        method = Accelerated(step_size=1.2 * (1 + float(w.mean())) / lipschitz)
    rounding = 2 * torch.finfo(w.dtype).eps * lipschitz
    return solve(
        FractionalModel(misfit, prior, w),
        box,
        start,
        method=method,
        tol=max(stage.tolerance, rounding) * math.sqrt(w.numel()),
        max_iter=task.max_iter if is_last else _STAGE_BUDGET,
        history=history and is_last,
        compile=task.compile,
    )


def _residual_bounds(observed: Tensor, white: Tensor | None, visible: Tensor | None) -> tuple[Tensor, Tensor] | None:
    if white is None and visible is None:
        return None
    room = torch.full_like(observed[:1], math.inf)
    room = room if visible is None else torch.where(visible, room, 0)
    return -room, room if white is None else torch.where(white, 0, room)


def _ceiling(white: Tensor) -> Tensor:
    """The box's upper bound: a light that clipped the picture lies among its white pixels, and may be brighter."""
    return 1 + (_BRIGHTEST - 1) * dilated(white, 1)
