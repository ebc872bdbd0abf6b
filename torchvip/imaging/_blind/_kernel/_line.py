"""Straight motion, read from the cepstrum (Cannon, 1976). It needs no edges, so it works on text and on tight crops."""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...._core import cast
from ... import kernels
from ..._blur import fast_size, gradient_power, power, transfer_function
from .._trials import central_lags, richest_window, shapes

_WINDOW = 512  # pixels along a side
_SHORTEST = 5  # pixels: an enlarged picture looks like a shorter path
_LONGEST = 80
_NUDGES = (-0.6, 0, 0.6)  # pixels by which the path's end is moved from the cepstrum's deepest lag
_NULL_DEPTH = 0.002  # noise fills the zeros of a kernel's power to about here
_FULL_DEPTH = 0.5  # of the kernel's own cepstrum: a scene's regular patterns have the form, but seldom the depth
_CLEAR_SCORE = 0.5  # in simulations, sharp print reached 0.42 and other blurs 0.34
_POSSIBLE_SCORE = 0.25


class Line(NamedTuple):
    score: float  # the correlation of its cepstrum with the picture's, away from the origin where the scene dominates
    kernel: Tensor

    @property
    def is_clear(self) -> bool:
        return self.score >= _CLEAR_SCORE

    @property
    def is_possible(self) -> bool:
        return self.score >= _POSSIBLE_SCORE


def best_line(grey: Tensor) -> Line:
    """The straight path that the spectrum shows best."""
    grey = grey[richest_window(grey[None], _WINDOW)]
    shape = [fast_size(side) for side in grey.shape]
    reach = min(min(grey.shape) // 2 - 2, _LONGEST)
    observed = _far_cepstrum(_whitened_power(grey, shape), _NULL_DEPTH, shape, reach)
    down, right = (place - reach for place in divmod(int(observed.argmin()), len(observed)))
    length = math.hypot(down, right)
    angle = math.degrees(math.atan2(-down, right))
    if not _SHORTEST < length <= reach - 1:
        return Line(-1.0, grey.new_ones(1, 1))
    lines = []
    for longer, aside in itertools.product(_NUDGES, repeat=2):
        kernel = cast(kernels.motion(length + longer, angle + math.degrees(aside / 2 / length)), grey)
        expected = _far_cepstrum(power(transfer_function(kernel, shape)), 10 * _NULL_DEPTH, shape, reach)
        lines.append(Line(_agreement(expected, observed), shapes.trimmed(kernel)))
    return max(lines, key=lambda line: line.score)


def _whitened_power(grey: Tensor, shape: list[int]) -> Tensor:
    slopes = torch.stack([grey.diff(dim=0)[:, 1:], grey.diff(dim=1)[1:]])
    rows, columns = (torch.hann_window(n + 2, False, dtype=grey.dtype, device=grey.device) for n in slopes.shape[1:])
    taper = torch.outer(rows[1:-1], columns[1:-1]).sqrt()
    spectrum = power(torch.fft.rfft2(slopes * taper, s=shape)).sum(0)
    return spectrum / gradient_power(shape, grey).clamp_min(0.05).sqrt()


def _far_cepstrum(spectrum: Tensor, floor: float, shape: list[int], reach: int) -> Tensor:
    cepstrum = torch.fft.irfft2((spectrum + floor * spectrum.mean() + 1e-30).log(), s=shape)
    lags = torch.arange(-reach, reach + 1, device=spectrum.device)
    is_far = lags[:, None] ** 2 + lags**2 >= (_SHORTEST - 1) ** 2
    return central_lags(cepstrum, reach) * is_far


def _agreement(expected: Tensor, observed: Tensor) -> float:
    is_marked = expected.abs() > 0.02 * expected.abs().max()
    correlation = float(torch.cosine_similarity(expected[is_marked], observed[is_marked], 0))
    depth = float((expected * observed).sum() / expected.square().sum())
    return correlation * min(max(depth, 0) / _FULL_DEPTH, 1)
