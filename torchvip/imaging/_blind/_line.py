"""Straight motion, read from the cepstrum (Cannon, 1976). It needs no edges, so it works on text and on tight crops."""

import itertools
import math

import torch
from torch import Tensor

from ..._core import cast
from .. import kernels
from .._blur import fast_size, gradient_power, power, transfer_function
from ._windows import richest_window

_WINDOW, _SHORTEST = 512, 5  # pixels: an enlarged picture looks like a shorter path
_NULL_DEPTH = 0.002  # noise fills the zeros of a kernel's power to about here
_FULL_DEPTH = 0.5  # of the kernel's own cepstrum: a scene's regular patterns have the form, but seldom the depth


def best_line(grey: Tensor) -> tuple[float, Tensor]:
    """The straight path that the spectrum shows best, after its score.

    That is the correlation of its cepstrum with the picture's away from the origin, where the scene does not dominate.
    """
    grey = grey[richest_window(grey[None], _WINDOW)]
    slopes = torch.stack([grey.diff(dim=0)[:, 1:], grey.diff(dim=1)[1:]])
    taper = torch.outer(
        *(torch.hann_window(n + 2, False, dtype=grey.dtype, device=grey.device)[1:-1] ** 0.5 for n in slopes.shape[1:])
    )
    shape, reach = [fast_size(side) for side in grey.shape], min(min(grey.shape) // 2 - 2, 80)
    spectrum = (
        power(torch.fft.rfft2(slopes * taper, s=shape)).sum(0) / gradient_power(shape, grey).clamp_min(0.05) ** 0.5
    )
    lags = torch.arange(-reach, reach + 1, device=grey.device)
    is_far = lags[:, None] ** 2 + lags**2 >= (_SHORTEST - 1) ** 2

    def cepstrum(values: Tensor, floor: float) -> Tensor:
        whole = torch.fft.irfft2((values + floor * values.mean() + 1e-30).log(), s=shape)
        return whole[lags[:, None], lags] * is_far

    observed = cepstrum(spectrum, _NULL_DEPTH)
    down, right = (place - reach for place in divmod(int(observed.argmin()), len(lags)))
    length, angle, best = math.hypot(down, right), math.degrees(math.atan2(-down, right)), (-1.0, grey.new_ones(1, 1))
    for longer, aside in itertools.product((-0.6, 0, 0.6), repeat=2) if _SHORTEST < length <= reach - 1 else ():
        kernel = cast(kernels.motion(max(length + longer, 2), angle + math.degrees(aside / 2 / length)), grey)
        expected = cepstrum(power(transfer_function(kernel, shape)), 10 * _NULL_DEPTH)
        is_near = expected.abs() > 0.02 * expected.abs().max()
        score = float(torch.cosine_similarity(expected[is_near], observed[is_near], 0))
        share = float((expected * observed).sum() / expected.square().sum())
        score *= min(max(share, 0) / _FULL_DEPTH, 1)
        best = max(best, (score, kernel), key=lambda pair: pair[0])
    return best
