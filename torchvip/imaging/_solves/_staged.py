"""Restores one piece with a hand-made prior, in stages whose priors depend on the stage before."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._solver import Result
from ...methods import Auto
from ...sets import Box
from .._blur import dilated
from .._model import BRIGHTEST, Misfit, Prior, RingingGuard, numerator_of, warmed
from .._priors import Parted, Stage, stages
from ._task import Piece, Report, Run, Solved, Solver, Task

_STAGE_BUDGET = 1000


def restore_in_stages(task: Task, piece: Piece, report: Report) -> Solved:
    """The chosen method solves the last stage. Earlier stages only set that one up, so all methods meet the same VI."""
    white = piece.white(task) if task.prior != "quadratic" else None
    observed = task.curve.light(piece.observed)
    visible = piece.visible
    if visible is not None:
        # Beyond the blur's reach the filled-in values serve as data: with none, the scene there would drift.
        visible = visible | (dilated(visible[None].to(observed.dtype), max(task.kernel.shape) + 2)[0] == 0)
    misfit = Misfit(observed, task.kernel, piece.boundary, _residual_bounds(observed, white, visible))
    black = float(task.curve.light(torch.zeros((), device="cpu")))
    box = Box(black, 1 if white is None else _ceiling(misfit.on_canvas(white.to(observed.dtype))))
    w = misfit.wiener(task.strength * (task.noise / task.detail.contrast) ** 2).clamp_(black, 1)
    is_guarded = task.is_noise_estimated and task.is_open and task.prior != "quadratic" and task.kernel.numel() > 1
    guard = RingingGuard(misfit, task.kernel, task.noise) if is_guarded else None
    if guard:
        misfit, w = guard.without_flat_areas(w)
    recipe = stages(task.prior, task.noise, task.detail, task.strength, len(observed))
    guess, warm_up = warmed(misfit, _prior(recipe[0], w, piece), w, box)
    for number, stage in enumerate(recipe, 1):
        is_last = number == len(recipe)
        solver = task.solver if is_last else replace(task.solver, method=Auto(), max_iter=_STAGE_BUDGET, history=False)
        # A named method is there to be compared, so the warm-up does not do its work for it.
        result = _solve(solver, misfit, stage, piece, guess, guess if solver.is_default else w, box)
        if guard and number == 1 and (calmed := guard.without_misfits(misfit, result.x)):
            misfit, start = calmed
            result = _solve(solver, misfit, stage, piece, start, start, box)
        w = guess = result.x
        report(number / len(recipe))
    run = Run.of(result, warm_up if len(recipe) == 1 and task.solver.is_default else None)
    return Solved(task.curve.values(w[misfit.frame]).clamp(0, 1), run)


def _prior(stage: Stage, pilot: Tensor, piece: Piece) -> Prior:
    return Parted(stage.prior, pilot, piece.seams) if any(piece.seams) else stage.prior(pilot)


def _solve(solver: Solver, misfit: Misfit, stage: Stage, piece: Piece, w: Tensor, start: Tensor, box: Box) -> Result:
    prior = _prior(stage, w, piece)
    lipschitz = float((misfit.passed + prior.curvature(misfit.roughness)).max())
    return solver.minimise(numerator_of(misfit, prior), w, start, box, lipschitz, stage.tolerance)


def _residual_bounds(observed: Tensor, white: Tensor | None, visible: Tensor | None) -> tuple[Tensor, Tensor] | None:
    if white is None and visible is None:
        return None
    room = torch.full_like(observed[:1], math.inf)
    room = room if visible is None else torch.where(visible, room, 0)
    return -room, room if white is None else torch.where(white, 0, room)


def _ceiling(white: Tensor) -> Tensor:
    """The box's upper bound: a light that clipped the picture lies among its white pixels, and may be brighter."""
    return 1 + (BRIGHTEST - 1) * dilated(white, 1)
