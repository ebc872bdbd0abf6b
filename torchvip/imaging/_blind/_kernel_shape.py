"""Tidies, resizes and describes estimated kernels, which are square and of odd size."""

import math

import torch
from torch import Tensor
from torch.nn.functional import grid_sample, max_pool2d, pad

from ..._core import cast
from .. import kernels


def offsets(kernel: Tensor) -> Tensor:
    return torch.arange(len(kernel), dtype=kernel.dtype, device=kernel.device) - len(kernel) // 2


def centroid(kernel: Tensor) -> tuple[float, float]:
    return float(kernel.sum(1) @ offsets(kernel)), float(kernel.sum(0) @ offsets(kernel))


def resized(kernel: Tensor, size: int) -> Tensor:
    """Cut or padded with zeros about its centre."""
    kernel = pad(kernel, [(size - len(kernel)) // 2] * 4)
    return kernel / kernel.sum()


def extent(kernel: Tensor) -> int:
    """The side of the least centred square that holds the kernel."""
    return 2 * int((kernel.nonzero() - len(kernel) // 2).abs().max()) + 1


def tidied(kernel: Tensor, faint: float) -> Tensor:
    """Without specks and without the haze below `faint` times the peak, and centred to a pixel."""
    from scipy import ndimage

    labels, count = ndimage.label((kernel > faint * kernel.max()).cpu().numpy(), structure=[[1] * 3] * 3)
    labels = torch.as_tensor(labels, device=kernel.device).long()
    mass = kernel.new_zeros(count + 1).index_add_(0, labels.flatten(), kernel.flatten())
    mass[0] = 0
    kept = (mass >= mass.max().clamp_max(0.04))[labels].to(kernel.dtype)
    kernel = kernel * max_pool2d(kept[None], 3, 1, 1)[0]  # the rim lets a faint path grow
    row, column = map(round, centroid(kernel / kernel.sum()))
    centred = pad(kernel, (-column, column, -row, row))
    kernel = centred if centred.any() else kernel
    return kernel / kernel.sum()


def enlarged(kernel: Tensor, zoom: float, size: int) -> Tensor:
    places = offsets(kernel.new_empty(size)) / zoom / (len(kernel) / 2)
    grid = torch.stack(torch.meshgrid(places, places, indexing="xy"), -1)
    kernel = grid_sample(kernel[None, None], grid[None], align_corners=False)[0, 0] + 1e-12
    return kernel / kernel.sum()


def axes(kernel: Tensor) -> tuple[float, float, float]:
    """The standard deviations along the narrow and the long axis, and the long one's angle in degrees."""
    row, column = centroid(kernel)
    places = torch.cartesian_prod(offsets(kernel) - row, offsets(kernel) - column)
    variances, directions = torch.linalg.eigh(((places.T * kernel.flatten()) @ places).cpu())
    (narrow, long), (down, right) = variances.relu().sqrt().tolist(), directions[:, 1].tolist()
    return narrow, long, math.degrees(math.atan2(-down, right))


def plain_forms(kernel: Tensor) -> list[Tensor]:
    """Straight paths, disks or Gaussians of about the kernel's spread, if it looks like any."""
    narrow, long, angle = axes(kernel)
    forms = []
    if narrow < 0.3 * long:
        lengths = (factor * math.sqrt(12) * long for factor in (0.96, 1.02, 1.08))
        forms = [kernels.motion(length, angle + turn) for length in lengths for turn in (-2, 0, 2)]
    elif narrow > 0.7 * long > 0:
        spread = math.sqrt(narrow * long)
        forms = [kernels.disk(2 * factor * spread) for factor in (0.95, 1.02, 1.09)]
        forms += [kernels.gaussian(factor * spread) for factor in (1.0, 1.12, 1.25)]
    return [cast(form, kernel) for form in forms]
