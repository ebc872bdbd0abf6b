"""A small lamp's streak is the kernel itself (Hu, Cho, Wang and Yang, 2014)."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from . import _kernel_shape as shapes

_THICKEST = 7  # pixels: anything wider is part of the scene
_LEAST_LIGHT, _OVER_GROUND = 0.04, 0.4  # a streak adds this much light at least, and this share of its ground's
_TRAIL = 0.25  # of its peak: where a streak ends
_MOST_PEAKS = 40


def streaks(light: Tensor, shortest: int, longest: int) -> list[Tensor]:
    """Thin, bright marks of such a length, as kernels: the two that the others most resemble."""
    from scipy import ndimage

    picture = light.cpu().numpy()
    ground = ndimage.grey_opening(picture, _THICKEST)
    thin = picture - ground
    is_peak = (thin == ndimage.maximum_filter(thin, longest)) & (thin > _LEAST_LIGHT + _OVER_GROUND * ground)
    peaks = np.argwhere(is_peak)[np.argsort(-thin[is_peak], kind="stable")[:_MOST_PEAKS]]
    padded, marks = np.pad(thin, longest), []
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
    return [pad(marks[i], (1, 1, 1, 1)) for i in alike.pow(8).sum(1).argsort(descending=True, stable=True)[:2]]
