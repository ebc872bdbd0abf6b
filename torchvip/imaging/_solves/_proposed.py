"""Restores one piece with the learned prior."""

import math

import torch

from ...sets import Box
from .._blur import fast_size
from .._model import BRIGHTEST, Canvas, Lamps, filled, frame_on, laid_out, lamps_on
from .._priors import ProposedNumerator, hardness_of, proposed
from ._task import Piece, Report, Run, Solved, Task

_TOLERANCE = 0.02  # the error that the solve may leave, as a share of the noise


def _laid_out(task: Task, piece: Piece, hardness: float) -> tuple[Canvas, Lamps | None]:
    """The piece on its canvas, without the streaks of its lamps."""
    light, kernel, white = task.curve.light(piece.observed), task.kernel, piece.white(task)
    shape, is_open = list(light.shape[1:]), piece.boundary == "open" and kernel.numel() > 1
    if is_open:
        shape = [fast_size(side + reach) for side, reach in zip(shape, kernel.shape, strict=True)]
    canvas = laid_out(light, piece.visible, white, kernel, shape, hardness)
    if not (task.is_open and task.is_clipped) or (lamps := lamps_on(canvas)) is None:
        return canvas, None
    frame = frame_on(shape, light.shape)
    visible = ~lamps.outshone[frame] if piece.visible is None else piece.visible & ~lamps.outshone[frame]
    light = (canvas.observed[0] - lamps.streaks)[frame].clamp_max(1)
    white = None if white is None else white & (lamps.streaks[frame] < 0.02)
    return laid_out(filled(light, visible), visible, white, kernel, shape, hardness), lamps


def restore_as_proposed(task: Task, piece: Piece, report: Report) -> Solved:
    noise, contrast = task.noise * math.sqrt(task.strength), task.detail.contrast
    canvas, lamps = _laid_out(task, piece, hardness_of(noise, contrast))
    proposal = proposed(canvas, task.curve.gamma, noise, contrast, task.is_open)
    report(0.9)
    numerator = ProposedNumerator(proposal, canvas.response)
    box = Box(float(task.curve.light(torch.zeros(()))), 1 if canvas.ceiling is None else BRIGHTEST)
    guess, start, warm_up = box.project(numerator.minimiser), box.project(canvas.observed[0]), None
    if task.solver.is_default:  # its first step is Newton's, by FFT: a named method has to do that work itself
        start, warm_up = guess, (numerator(start)[1].norm() / (1 + start.mean()))[None]
    curvature = numerator.curvature[: min(len(guess), 2)]
    tolerance = _TOLERANCE * task.noise * float(curvature[0].min()) ** 0.5
    result = task.solver.minimise(numerator, guess, start, box, float(curvature.max()), tolerance)
    report(1)
    scene = result.x if lamps is None else lamps.lit(result.x)
    image = task.curve.values(scene[frame_on(guess.shape, piece.observed.shape)])
    return Solved(image.clamp(0, 1), Run.of(result, warm_up))
