"""Compares kernels on one picture. The truer one explains its spectrum, and leaves fewer edges (Cho and Lee, 2009)."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ._trial import Level, Trial, differences

# Of the traits' logarithms. They were fitted on 124 simulated photographs, and `scripts/fit_judge.py` fits them again.
WEIGHTS = {
    "echo": 1.14,
    "edges": 0.59,
    "misfit": -0.62,
    "usual misfit": 0.36,
    "cost": 0.66,
    "ripples": 0.09,
    "concentration": 0.61,
    "area": 1.2,
}
_PRICE = 2e-3  # of an edge in the cartoon
_FULL_EDGE = 0.02  # a smaller step counts as part of an edge
_BRIGHTEST = 1.5  # times white: a lamp counts as no more than this
_CELL, _CELL_FLOOR = 8, 4e-5  # the usual misfit is a geometric mean over cells, which a few lamps cannot rule


def traits_of(level: Level, kernel: Tensor, room: int) -> Tensor:
    """The logarithms of what WEIGHTS names."""
    trial = Trial(level, kernel, room)
    unit = level.curve.slope(trial.observed.clamp_max(1)) * level.spread

    def squared_slopes(scene: Tensor) -> Tensor:
        shown = level.curve.values(scene.clamp_max(_BRIGHTEST)) / level.spread
        return differences(shown)[trial.frame].square().sum(0)

    cartoon = trial.cartoon(_PRICE)
    errors = (trial.canvas.residual(trial.blurred(cartoon))[0, 0] / unit)[trial.frame].square()
    edges, misfit = (squared_slopes(cartoon) / _FULL_EDGE**2).clamp_max(1).mean(), errors.mean()
    usual = (avg_pool2d(errors[None], _CELL) + _CELL_FLOOR).log().mean().exp()
    scene = [edges + 1e-3, misfit, usual, misfit + _PRICE * edges, squared_slopes(trial.linear).mean()]
    shape = [kernel.square().sum(), kernel.relu().sqrt().sum()]
    return torch.cat([level.echoes.misfits(kernel[None])[0, :1].to(kernel), (torch.stack(scene + shape) + 1e-6).log()])


def verdicts(level: Level, kernels: list[Tensor]) -> list[float]:
    """For each kernel, about the logarithm of its error, up to a constant."""
    weights, room = level.light.new_tensor(list(WEIGHTS.values())), max(map(len, kernels))
    return [float(traits_of(level, kernel, room) @ weights) for kernel in kernels]


def best_of(level: Level, kernels: list[Tensor]) -> Tensor:
    scores = verdicts(level, kernels) if len(kernels) > 1 else [0.0]
    return kernels[scores.index(min(scores))]
