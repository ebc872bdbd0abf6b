"""Ranks kernels on one picture. The truer one explains its spectrum, and leaves fewer edges (Cho and Lee, 2009)."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ..._weights import fitted
from .._trials import Level, Trial, differences

# The ranking model is linear in the logarithms of these. `scripts/fit_judge.py` fits its weights, in `ranking.json`.
FEATURES = ("cepstrum", "edges", "misfit", "usual misfit", "cost", "ripples", "concentration", "area")
_EDGE_PENALTY = 2e-3
_FULL_EDGE = 0.02  # a smaller step counts as part of an edge
_BRIGHTEST = 1.5  # times white: a highlight counts as no more than this
_CELL = 8  # the usual misfit is a geometric mean over such cells, which a few highlights cannot rule
_CELL_FLOOR = 4e-5


def features_of(level: Level, kernel: Tensor, room: int) -> Tensor:
    """The logarithms of what FEATURES names."""
    trial = Trial(level, kernel, room)

    def squared_slopes(scene: Tensor) -> Tensor:
        shown = level.curve.values(scene.clamp_max(_BRIGHTEST)) / level.spread
        return differences(shown)[trial.frame].square().sum(0)

    cartoon = trial.cartoon(_EDGE_PENALTY)
    unit = level.curve.slope(trial.observed.clamp_max(1)) * level.spread
    errors = (trial.canvas.residual(trial.blurred(cartoon))[0, 0] / unit)[trial.frame].square()
    edges = (squared_slopes(cartoon) / _FULL_EDGE**2).clamp_max(1).mean()
    misfit = errors.mean()
    usual_misfit = (avg_pool2d(errors[None], _CELL) + _CELL_FLOOR).log().mean().exp()
    cost = misfit + _EDGE_PENALTY * edges
    ripples = squared_slopes(trial.linear).mean()
    concentration = kernel.square().sum()
    area = kernel.relu().sqrt().sum()
    features = torch.stack([edges + 1e-3, misfit, usual_misfit, cost, ripples, concentration, area])
    log_cepstrum = level.cepstrum.misfits(kernel[None])[0, :1].to(kernel)
    return torch.cat([log_cepstrum, (features + 1e-6).log()])


def predicted_errors(level: Level, kernels: list[Tensor]) -> list[float]:
    """For each kernel, about the logarithm of its error, up to a constant."""
    by_name = fitted(__package__, "ranking.json")
    weights = level.light.new_tensor([by_name[name] for name in FEATURES])
    room = max(map(len, kernels))
    return [float(features_of(level, kernel, room) @ weights) for kernel in kernels]


def best_of(level: Level, kernels: list[Tensor]) -> Tensor:
    if len(kernels) == 1:
        return kernels[0]
    errors = predicted_errors(level, kernels)
    return kernels[errors.index(min(errors))]
