"""Restores one piece with the learned prior."""

import math

import torch

from ...sets import Box
from .._blur import fast_size
from .._model import Canvas, frame_on, laid_out
from .._priors import HARDNESS_RANGE, Conditions, Proposal, ProposedNumerator, propose, trained_network
from ._task import BRIGHTEST, Piece, Report, Run, Solved, Task

_TOLERANCE = 0.02  # the error that the solve may leave, as a share of the noise


def proposal_for(task: Task, piece: Piece) -> tuple[Proposal, Canvas]:
    observed, kernel = piece.observed, task.kernel
    shape = list(observed.shape[1:])
    if piece.boundary == "open" and kernel.numel() > 1:
        shape = [fast_size(side + reach) for side, reach in zip(shape, kernel.shape, strict=True)]
    noise = task.noise * math.sqrt(task.strength)
    hardness = min(max(noise / task.detail.contrast, HARDNESS_RANGE[0]), HARDNESS_RANGE[1])
    canvas = laid_out(task.curve.light(observed), piece.visible, piece.white(task), kernel, shape, hardness)
    gain = math.sqrt(3 / len(observed))  # the network sees grey as three equal channels
    numbers = [gain * noise, gain * task.detail.contrast, len(observed) == 1, task.is_open]
    conditions = Conditions(*observed.new_tensor(numbers)[:, None])
    return propose(trained_network(observed), canvas, conditions, task.curve.gamma), canvas


def restore_as_proposed(task: Task, piece: Piece, report: Report) -> Solved:
    proposal, canvas = proposal_for(task, piece)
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
