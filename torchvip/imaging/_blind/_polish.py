"""The last rounds, on a plain cartoon's edges. The network finds the right valley, but leaves a kernel too thick."""

from torch import Tensor

from . import _kernel_shape as shapes
from ._fit import fit_to
from ._trial import Level, Trial, differences

# For each round: the price of an edge, the share of slopes that count, and the share of the peak that counts as haze.
# Strong edges alone thin the kernel, and then all of them bring out its faint parts.
_ROUNDS = ((4e-4, 0.09, 0.05), (4e-4, 0.09, 0.05), (2e-4, 1.0, 0.02), (2e-4, 1.0, 0.02), (2e-4, 1.0, 0.02))
_RIDGE, _STEPS = 0.05, 24  # half the search's ridge, and half as many steps again


def polished(level: Level, kernel: Tensor) -> Tensor:
    for price, share, faint in _ROUNDS:
        trial = Trial(level, kernel)
        edges = differences(trial.cartoon(price))
        if share < 1:
            strength = (edges / trial.slope).square().sum(0)
            edges *= strength >= strength[trial.frame].flatten().quantile(1 - share)
        kernel = shapes.tidied(fit_to(edges, trial).kernel(kernel, _RIDGE, _STEPS), faint)
    return shapes.trimmed(kernel)
