"""Restores one piece with the learned prior, or with a denoiser in its place."""

import math

import torch

from ...sets import Box
from .._blur import fast_size
from .._model import BRIGHTEST, Canvas, Highlights, filled, frame_on, highlights_on, laid_out
from .._priors import ProposedNumerator, denoised, hardness_of, proposed
from ._task import Piece, Report, Run, Solved, Task

_TOLERANCE = 0.02  # the error that the solve may leave, as a share of the noise


def _laid_out(task: Task, piece: Piece, hardness: float) -> tuple[Canvas, Highlights | None]:
    """The piece on its canvas, without the streaks of its highlights."""
    light = task.curve.light(piece.observed)
    kernel = task.kernel
    white = piece.white(task)
    shape = list(light.shape[1:])
    is_open = piece.boundary == "open" and kernel.numel() > 1
    if is_open:
        shape = [fast_size(side + reach) for side, reach in zip(shape, kernel.shape, strict=True)]
    canvas = laid_out(light, piece.visible, white, kernel, shape, hardness)
    if not (task.is_open and task.is_clipped) or (highlights := highlights_on(canvas, kernel)) is None:
        return canvas, None
    frame = frame_on(shape, light.shape)
    visible = ~highlights.outshone[frame] if piece.visible is None else piece.visible & ~highlights.outshone[frame]
    light = (canvas.observed[0] - highlights.streaks)[frame].clamp_max(1)
    white = None if white is None else white & (highlights.streaks[frame] < 0.02)
    return laid_out(filled(light, visible), visible, white, kernel, shape, hardness), highlights


def restore_as_proposed(task: Task, piece: Piece, report: Report) -> Solved:
    noise = task.noise * math.sqrt(task.strength)
    contrast = task.detail.contrast
    canvas, highlights = _laid_out(task, piece, hardness_of(noise, contrast))
    if task.denoiser is None:
        proposal = proposed(canvas, task.curve.gamma, noise, contrast, task.is_open)
    else:
        proposal = denoised(task.denoiser, canvas, task.curve, noise, hardness_of(noise, contrast) ** 2)
    report(0.9)
    numerator = ProposedNumerator(proposal, canvas.response)
    box = Box(float(task.curve.light(torch.zeros((), device="cpu"))), 1 if canvas.ceiling is None else BRIGHTEST)
    guess = box.project(numerator.minimiser)
    start = box.project(canvas.observed[0])
    warm_up = None
    if task.solver.is_default:  # its first step is Newton's, by FFT: a named method has to do that work itself
        warm_up = (numerator(start)[1].norm() / (1 + start.mean()))[None]
        start = guess
    curvature = numerator.curvature[: min(len(guess), 2)]
    tolerance = _TOLERANCE * task.noise * float(curvature[0].min()) ** 0.5
    result = task.solver.minimise(numerator, guess, start, box, float(curvature.max()), tolerance)
    report(1)
    scene = result.x if highlights is None else highlights.added_to(result.x)
    image = task.curve.values(scene[frame_on(guess.shape, piece.observed.shape)])
    return Solved(image.clamp(0, 1), Run.of(result, warm_up))
