"""Restores one piece with the learned prior."""

import math

import torch

from ...sets import Box
from .._blur import fast_size
from .._model import Canvas, frame_on
from .._priors import Proposal, ProposedNumerator, proposed
from ._task import BRIGHTEST, Piece, Report, Run, Solved, Task

_TOLERANCE = 0.02  # the error that the solve may leave, as a share of the noise


def _proposal(task: Task, piece: Piece) -> tuple[Proposal, Canvas]:
    observed, kernel = piece.observed, task.kernel
    shape = list(observed.shape[1:])
    if piece.boundary == "open" and kernel.numel() > 1:
        shape = [fast_size(side + reach) for side, reach in zip(shape, kernel.shape, strict=True)]
    noise = task.noise * math.sqrt(task.strength)
    white, contrast = piece.white(task), task.detail.contrast
    return proposed(observed, piece.visible, white, kernel, shape, task.curve, noise, contrast, task.is_open)


def restore_as_proposed(task: Task, piece: Piece, report: Report) -> Solved:
    proposal, canvas = _proposal(task, piece)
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
    image = task.curve.values(result.x[frame_on(guess.shape, piece.observed.shape)])
    return Solved(image.clamp(0, 1), Run.of(result, warm_up))
