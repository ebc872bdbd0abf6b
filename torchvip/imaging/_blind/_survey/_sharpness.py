"""Whether a picture is blurred at all."""

import math

import torch
from torch import Tensor

from ... import kernels
from ..._blur import blur

SHARP_WIDTH = 1.12  # in-focus photographs measure up to 1.07 pixels, and a Gaussian blur of 1 makes that 1.15 or more
_FINE = 0.5
_COARSE = 2.0
_RIM = 8


def edge_width(grey: Tensor) -> float | None:
    """The width, as a Gaussian's deviation, of the steepest edges in the direction where they are softest.

    An edge of width w, smoothed by s, has a slope proportional to 1 / sqrt(w^2 + s^2), so two smoothings give w.
    None means that the picture has no edges to judge: it is flat, a smooth ramp, or noise.
    """
    fine, middle, coarse, wide = (_slopes(grey, sigma) for sigma in (_FINE, 1.0, _COARSE, 10.0))
    coarse_only = coarse - wide  # a ramp is as steep after any smoothing
    count = max(fine.shape[-1] // 500, 30)
    widths = []
    for angle in (math.pi * turn / 8 for turn in range(8)):
        direction = grey.new_tensor([math.cos(angle), math.sin(angle)])
        steep = (direction @ coarse).abs().topk(count)[0].mean()
        if steep <= 1e-3 * grey.abs().max() or (direction @ coarse_only).abs().topk(count)[0].mean() < 0.3 * steep:
            continue
        # Places picked at the finest scale would be those of the noise.
        along = direction @ middle
        places = along.abs().topk(count)[1]
        ratio = float(((direction @ fine)[places] * along[places].sign()).mean() / steep) ** 2
        # A difference of pixels smooths by a variance of 1/12 itself.
        variance = (_COARSE**2 - ratio * _FINE**2) / max(ratio - 1, 1e-3) - 1 / 12
        widths.append(math.sqrt(max(variance, 0)))
    return max(widths, default=None)


def _slopes(grey: Tensor, sigma: float) -> Tensor:
    """Both components at every inner pixel, after Gaussian smoothing."""
    down = grey.diff(dim=0)
    across = grey.diff(dim=1)
    slopes = torch.stack([down[:, 1:] + down[:, :-1], across[1:] + across[:-1]]) / 2
    kernel = kernels.gaussian(min(sigma, (min(grey.shape) - 4) / 8))
    return blur(slopes, kernel)[:, _RIM:-_RIM, _RIM:-_RIM].flatten(1)
