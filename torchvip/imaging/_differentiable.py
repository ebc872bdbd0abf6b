"""A restoration that autograd can follow: one solve of the whole picture, by the solver's implicit derivatives."""

from typing import Any

import torch
from torch import Tensor

from ..sets import Box
from ._blur import fast_size
from ._model import Detail, Misfit, Numerator, ToneCurve, detail_tensors, frame_on, laid_out, measure, numerator_of
from ._priors import ProposedNumerator, hardness_of, proposed, stages
from ._solves import Run, Solved, Task

# On the residual's root mean square. A derivative is only as good as the solution that it is taken at.
_TOLERANCES = {torch.float32: 2e-6, torch.float64: 1e-9}
Problem = tuple[Numerator, Tensor, float, Any]  # N, a guess of the solution, N's largest curvature, and the frame


def restore_differentiably(task: Task, picture: Tensor, visible: Tensor | None) -> Solved:
    """The noise and the tone curve are constants. White is a bound, and highlights get no special care."""
    contrast, bandwidth = detail_tensors(measure(picture, task.kernel, visible), task.noise, task.noise)
    detail = Detail(contrast, bandwidth)  # type: ignore[arg-type]  # as tensors, the prior's weight has a derivative
    pose = _learned_problem if task.prior == "learned" else _smooth_problem
    numerator, guess, lipschitz, frame = pose(task, detail, task.curve.light(picture), visible)
    box = Box(_black(task.curve), 1)
    start = box.project(guess.detach())
    result = task.solver.minimise(numerator, start, start, box, lipschitz, _TOLERANCES[picture.dtype])
    return Solved(task.curve.values(result.x[frame]).clamp(0, 1), Run.of(result, None))


def _black(curve: ToneCurve) -> float:
    return float(curve.light(torch.zeros((), device="cpu")))


def _smooth_problem(task: Task, detail: Detail, light: Tensor, visible: Tensor | None) -> Problem:
    bounds = None
    if visible is not None:
        room = torch.where(visible, torch.inf, 0).to(light.dtype)
        bounds = (-room, room)
    misfit = Misfit(light, task.kernel, "open" if task.is_open else "periodic", bounds)
    guess = misfit.wiener(task.strength * (task.noise / task.detail.contrast) ** 2)
    (stage,) = stages(task.prior, task.noise, detail, task.strength, len(light))
    prior = stage.prior(guess)
    lipschitz = (misfit.passed + prior.curvature(misfit.roughness)).detach().max()
    return numerator_of(misfit, prior), guess, float(lipschitz), misfit.frame


def _learned_problem(task: Task, detail: Detail, light: Tensor, visible: Tensor | None) -> Problem:
    shape = list(light.shape[1:])
    if task.is_open:
        shape = [fast_size(side + reach) for side, reach in zip(shape, task.kernel.shape, strict=True)]
    noise = task.noise * task.strength**0.5
    canvas = laid_out(light, visible, None, task.kernel, shape, hardness_of(noise, detail.contrast))
    proposal = proposed(canvas, task.curve.gamma, noise, detail.contrast, task.is_open)
    numerator = ProposedNumerator(proposal, canvas.response)
    return numerator, numerator.minimiser, float(numerator.curvature.detach().max()), frame_on(shape, light.shape)
