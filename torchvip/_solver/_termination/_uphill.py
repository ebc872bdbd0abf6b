"""A maximum solves the inequality of a gradient too. One who gives f wants no point that is worse than the start."""

import numpy as np
import torch
from torch import Tensor

from .._problem import Flat
from ._history import History, on_device, read

_SAMPLES = 8  # of the slope between the start and the point
_LEAST_SLOPE = 0.25  # of the rise, which some slope on the way must reach


def is_uphill(problem: Flat, history: History, x: Tensor, wanted: np.ndarray) -> np.ndarray:
    """Whether f is higher at x than at the start, and not by its rounding or that of the projection."""
    objective = problem.structure.objective
    if objective is None or not wanted.any():
        return wanted & False
    vi = problem.vi
    start, first_value, _ = history.trail
    x = torch.where(on_device(wanted, x), x, start)  # f may be one sum for the whole batch
    rise = objective(x) - objective(start)
    allowed = torch.finfo(x.dtype).eps ** 0.5 * vi.dot(first_value.abs(), start.abs())
    is_higher = wanted & (read(rise - allowed)[0] > 0)
    if not is_higher.any():
        return is_higher
    shares = (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    slopes = torch.stack([vi.dot(vi.operator(start.lerp(x, share)), x - start) for share in shares.tolist()])
    return is_higher & (read(slopes.abs().amax(0) - _LEAST_SLOPE * rise / len(wanted))[0] > 0)
