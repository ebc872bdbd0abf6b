"""Kernels that a picture shows directly, with no fit to its edges.

A straight motion marks the cepstrum (Cannon, 1976), also in text and in tight crops. A small highlight's streak is the
kernel itself (Hu, Cho, Wang and Yang, 2014).
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core import cast
from .. import kernels
from .._blur import fast_size, gradient_power, power, transfer_function
from . import shapes
from ._pyramid import Pyramid, richest_window
from ._trials import central_lags

_WINDOW = 512  # pixels along a side
_SHORTEST = 5  # pixels: an enlarged picture looks like a shorter path
_LONGEST = 80
_NUDGES = (-0.6, 0, 0.6)  # pixels by which the path's end is moved from the cepstrum's deepest lag
_NULL_DEPTH = 0.002  # noise fills the zeros of a kernel's power to about here
_FULL_DEPTH = 0.5  # of the kernel's own cepstrum: a scene's regular patterns have the form, but seldom the depth
_CLEAR_SCORE = 0.5  # in simulations, sharp print reached 0.42 and other blurs 0.34
POSSIBLE_SCORE = 0.25  # a line reaches less by chance

_THICKEST = 7  # pixels: anything wider is part of the scene
_LEAST_LIGHT = 0.04  # a streak adds this much light at least
_OVER_GROUND = 0.4  # and this share of its ground's
_TRAIL = 0.25  # of its peak: where a streak ends
_MOST_PEAKS = 40  # by day. Fainter peaks are then lines of the scene, which resemble each other by chance
_NIGHT = 0.05  # the median light. In a darker picture the brightest peaks may all be signs, or trails that cross
_MOST_MARKS = 100  # are enough to show what they have in common
_BRIGHT = 0.4  # a streak with less light is mostly a line of the scene
_SCALES = (1, 0.7, 0.5, 0.35)
SHORTEST_STREAK = 12  # pixels: a streak is looked for at the scales at which it has such a length
LONGEST_STREAK = 28


class Line(NamedTuple):
    score: float  # the correlation of its cepstrum with the picture's, away from the origin where the scene dominates
    kernel: Tensor

    @property
    def is_clear(self) -> bool:
        return self.score >= _CLEAR_SCORE

    @property
    def is_possible(self) -> bool:
        return self.score >= POSSIBLE_SCORE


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
        kernel = cast(kernels.motion(length + longer, angle + math.degrees(aside / 2 / length), device="cpu"), grey)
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


class Streak(NamedTuple):
    kernel: Tensor
    twins: float  # about how many other streaks are like it


def shared_streaks(pyramid: Pyramid) -> list[Streak]:
    """For each scale that shows any, the bright streak that most highlights share, at the picture's own scale."""
    found = []
    most_peaks = None if pyramid.reduced(_SCALES[-1])[0].median() < _NIGHT else _MOST_PEAKS
    for scale in _SCALES:
        light = pyramid.reduced(scale)[0]
        for mark, twins in streaks(light, SHORTEST_STREAK, LONGEST_STREAK, _BRIGHT, most_peaks)[:1]:
            found.append(Streak(shapes.trimmed(shapes.rescaled(mark, 1 / scale, int(len(mark) / scale) | 1)), twins))
    return found


def streaks(
    light: Tensor, shortest: int, longest: int, least: float = _LEAST_LIGHT, most_peaks: int | None = _MOST_PEAKS
) -> list[Streak]:
    """Thin marks of such a length and at least such light: the two that the others most resemble, on the host."""
    from scipy import ndimage

    picture = light.cpu().numpy()
    ground = ndimage.grey_opening(picture, _THICKEST)
    thin = picture - ground
    is_peak = (thin == ndimage.maximum_filter(thin, longest)) & (thin > least + _OVER_GROUND * ground)
    peaks = np.argwhere(is_peak)[np.argsort(-thin[is_peak], kind="stable")[:most_peaks]]
    padded = np.pad(thin, longest)
    marks = []
    is_taken = np.zeros(padded.shape, bool)  # a clipped streak has many equal peaks, and is no twin of itself
    for row, column in peaks:
        window = np.s_[row : row + 2 * longest + 1, column : column + 2 * longest + 1]
        if is_taken[window][longest, longest]:
            continue
        patch = padded[window]
        labels, _ = ndimage.label(patch > _TRAIL * thin[row, column], np.ones((3, 3)))
        own = labels == labels[longest, longest]
        is_taken[window] |= own
        if shortest <= np.ptp(np.argwhere(own), axis=0).max() + 1 <= longest:
            mark = torch.from_numpy(patch * ndimage.binary_dilation(own)).to(light.dtype)
            marks.append(shapes.centred(mark / mark.sum()))
        if len(marks) == _MOST_MARKS:
            break
    if not marks:
        return []
    spectra = torch.fft.rfft2(torch.stack([mark / mark.norm() for mark in marks]))
    side = 2 * longest + 1
    alike = torch.stack([torch.fft.irfft2(one * spectra.conj(), s=(side, side)).amax((1, 2)) for one in spectra])
    support = alike.pow(8).sum(1) - 1  # a high power counts only close likenesses
    best = support.argsort(descending=True, stable=True)[:2]
    return [Streak(pad(marks[i], (1, 1, 1, 1)), float(support[i])) for i in best.tolist()]
