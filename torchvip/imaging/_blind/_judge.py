"""Compares kernels on one picture. The truer kernel explains it with fewer edges (Cho and Lee, 2017)."""

import torch
from torch import Tensor

from ._trial import Level, Trial, differences

# Of the traits' logarithms, as `scripts/fit_judge.py` prints them.
WEIGHTS = {
    "fine edges": 0.8,
    "fine misfit": -0.09,
    "fine cost": 1.41,
    "bold edges": 0.94,
    "bold misfit": -0.51,
    "bold cost": 1.32,
    "ripples": 0.27,
    "concentration": 0.35,
}
_PRICES = (4e-4, 2e-3)  # of an edge in the fine and in the bold cartoon
_FULL_EDGE = 0.02  # a smaller step counts as part of an edge
_BRIGHTEST = 1.5  # times white: a lamp counts as no more than this


def traits_of(level: Level, kernel: Tensor, room: int) -> Tensor:
    """The logarithms of what WEIGHTS names."""
    trial, traits = Trial(level, kernel, room), []
    unit = level.curve.slope(trial.observed.clamp_max(1)) * level.spread

    def squared_slopes(scene: Tensor) -> Tensor:
        shown = level.curve.values(scene.clamp_max(_BRIGHTEST)) / level.spread
        return differences(shown)[trial.frame].square().sum(0)

    for price in _PRICES:
        cartoon = trial.cartoon(price)
        misfit = (trial.canvas.residual(trial.blurred(cartoon))[0, 0] / unit)[trial.frame].square().mean()
        edges = (squared_slopes(cartoon) / _FULL_EDGE**2).clamp_max(1).mean()
        traits += [edges + 1e-3, misfit + 1e-6, misfit + price * edges + 1e-6]
    ripples = ((squared_slopes(trial.linear) + (_FULL_EDGE / 2) ** 2).log().mean() / 2).exp()
    return torch.stack([*traits, ripples, kernel.square().sum()]).log()


def verdicts(level: Level, kernels: list[Tensor]) -> list[float]:
    """For each kernel, about the logarithm of its error, up to a constant."""
    weights, room = level.light.new_tensor(list(WEIGHTS.values())), max(map(len, kernels))
    return [float(traits_of(level, kernel, room) @ weights) for kernel in kernels]
