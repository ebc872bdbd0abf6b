"""A small highlight's streak is the kernel itself (Hu, Cho, Wang and Yang, 2014)."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._trials import Pyramid, shapes

_THICKEST = 7  # pixels: anything wider is part of the scene
_LEAST_LIGHT = 0.04  # a streak adds this much light at least
_OVER_GROUND = 0.4  # and this share of its ground's
_TRAIL = 0.25  # of its peak: where a streak ends
_MOST_PEAKS = 40  # the brightest are enough to show what they have in common
# A streak with this much light, and about this many twins, was the kernel in 70% of simulated photographs.
_BRIGHT = 0.4
_TWINS = 3
_SCALES = (1, 0.7, 0.5, 0.35)
SHORTEST_STREAK = 12  # pixels: a streak is looked for at the scales at which it has such a length
LONGEST_STREAK = 28


def shared_streaks(pyramid: Pyramid, largest: int) -> list[Tensor]:
    """For each scale that shows one, a bright streak that several highlights share, at the picture's own scale."""
    found = []
    for scale in _SCALES:
        for mark in streaks(pyramid.reduced(scale)[0], SHORTEST_STREAK, LONGEST_STREAK, _BRIGHT, _TWINS)[:1]:
            found.append(shapes.trimmed(shapes.rescaled(mark, 1 / scale, int(len(mark) / scale) | 1)))
    return [kernel for kernel in found if len(kernel) <= largest]


def streaks(light: Tensor, shortest: int, longest: int, least: float = _LEAST_LIGHT, twins: int = 0) -> list[Tensor]:
    """Thin marks of such a length and at least such light, as kernels: the two that the others most resemble."""
    from scipy import ndimage

    picture = light.cpu().numpy()
    ground = ndimage.grey_opening(picture, _THICKEST)
    thin = picture - ground
    is_peak = (thin == ndimage.maximum_filter(thin, longest)) & (thin > least + _OVER_GROUND * ground)
    peaks = np.argwhere(is_peak)[np.argsort(-thin[is_peak], kind="stable")[:_MOST_PEAKS]]
    padded = np.pad(thin, longest)
    marks = []
    for row, column in peaks:
        patch = padded[row : row + 2 * longest + 1, column : column + 2 * longest + 1]
        labels, _ = ndimage.label(patch > _TRAIL * thin[row, column], np.ones((3, 3)))
        own = labels == labels[longest, longest]
        if shortest <= np.ptp(np.argwhere(own), axis=0).max() + 1 <= longest:
            mark = torch.from_numpy(patch * ndimage.binary_dilation(own)).to(light)
            marks.append(shapes.centred(mark / mark.sum()))
    if not marks:
        return []
    spectra = torch.fft.rfft2(torch.stack([mark / mark.norm() for mark in marks]))
    side = 2 * longest + 1
    alike = torch.stack([torch.fft.irfft2(one * spectra.conj(), s=(side, side)).amax((1, 2)) for one in spectra])
    support = alike.pow(8).sum(1) - 1  # a high power counts only close likenesses
    best = support.argsort(descending=True, stable=True)[:2]
    return [pad(marks[i], (1, 1, 1, 1)) for i in best if not twins or support[i] >= twins]
