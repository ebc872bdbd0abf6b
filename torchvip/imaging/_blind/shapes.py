"""Tidies, resizes and describes estimated kernels, which are square and of odd size."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, pad

from ..._core import cast
from .. import kernels
from .._blur import fast_size, gradient_power, power, transfer_function

FAINT = 0.04  # of a kernel's peak: what is fainter and stands apart is noise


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


def trimmed(kernel: Tensor) -> Tensor:
    return resized(kernel, extent(kernel))


def tidied(kernel: Tensor, faint: float = FAINT) -> Tensor:
    """Without specks and without the haze below `faint` times the peak, and centred to a pixel."""
    from scipy import ndimage

    like = kernel
    kernel = kernel.cpu()  # in training it is on the device
    labels, count = ndimage.label((kernel > faint * kernel.max()).numpy(), structure=[[1] * 3] * 3)
    labels = torch.from_numpy(labels).long()
    mass = kernel.new_zeros(count + 1).index_add_(0, labels.flatten(), kernel.flatten())
    mass[0] = 0
    kept = (mass >= mass.max().clamp_max(0.04))[labels].to(kernel.dtype)
    kernel = kernel * max_pool2d(kept[None], 3, 1, 1)[0]  # the rim lets a faint path grow
    return cast(centred(kernel), like)


def bridged(kernel: Tensor, faint: float, share: float) -> Tensor:
    """With this share of its mass on straight paths between its separate parts, if it has any."""
    from scipy import ndimage

    labels, count = ndimage.label((kernel > faint * kernel.max()).cpu().numpy(), structure=[[1] * 3] * 3)
    if count < 2:
        return kernel
    joined = labels == 1
    paths = np.zeros(labels.shape)
    for _ in range(count - 1):
        distance, nearest = ndimage.distance_transform_edt(~joined, return_indices=True)
        end = np.unravel_index(np.where((labels > 0) & ~joined, distance, np.inf).argmin(), labels.shape)
        paths[tuple(np.linspace(nearest[:, *end], end, 2 * len(kernel)).round().astype(int).T)] = 1
        joined |= labels == labels[end]
    paths = ndimage.gaussian_filter(paths, 0.7)
    return torch.lerp(kernel, kernel.new_tensor(paths / paths.sum()), share)


def centred(kernel: Tensor) -> Tensor:
    row, column = map(round, centroid(kernel / kernel.sum()))
    moved = pad(kernel, (-column, column, -row, row))
    kernel = moved if moved.any() else kernel
    return kernel / kernel.sum()


def resampling_matrix(kernel: Tensor, zoom: float, size: int) -> Tensor:
    """Linear weights from the kernel's rows to those of a kernel of side `size`, for `zoom` times the picture."""
    distance = offsets(kernel.new_empty(size))[:, None] - zoom * offsets(kernel)
    return (1 - distance.abs() / max(zoom, 1)).relu()


def rescaled(kernel: Tensor, zoom: float, size: int) -> Tensor:
    """The kernel for a picture of `zoom` times the size, on a support of the given side."""
    weights = resampling_matrix(kernel, zoom, size)
    kernel = weights @ kernel @ weights.T
    return kernel / kernel.sum() if kernel.any() else resized(kernel.new_ones(1, 1), size)


def at_scale(kernel: Tensor, zoom: float) -> Tensor:
    """The same, on a support that just holds it."""
    return rescaled(kernel, zoom, int(len(kernel) * zoom) + 2 | 1)


def mismatch(kernel: Tensor, truth: Tensor, corner: float = 0.3) -> tuple[Tensor, tuple[int, int]]:
    """One less the correlation of two kernels at their best shift, to a quarter pixel, and that shift in pixels.

    Low frequencies count for more, as they do in a picture, down to the squared frequency `corner`.
    """
    side = fast_size(max(len(kernel), len(truth)) * 5 // 4 + 4)
    weight = (gradient_power((side, side), kernel) + corner) ** -0.75
    ours, true = (transfer_function(one, (side, side)) * weight for one in (kernel, truth))
    product = ours * true.conj()
    padded = torch.cat([product[: side // 2], product.new_zeros(3 * side, side // 2 + 1), product[side // 2 :]])
    correlation = 16 * torch.fft.irfft2(padded, s=(4 * side, 4 * side))
    norms = (torch.fft.irfft2(power(one), s=(side, side))[0, 0] for one in (ours, true))
    row, column = ((round(i / 4) + side // 2) % side - side // 2 for i in divmod(int(correlation.argmax()), 4 * side))
    return (1 - correlation.max() / math.prod(norms) ** 0.5).relu(), (row, column)


def axes(kernel: Tensor) -> tuple[float, float, float]:
    """The standard deviations along the narrow and the long axis, and the long one's angle in degrees."""
    row, column = centroid(kernel)
    places = torch.cartesian_prod(offsets(kernel) - row, offsets(kernel) - column)
    variances, directions = torch.linalg.eigh(((places.T * kernel.flatten()) @ places).cpu())
    (narrow, long) = variances.relu().sqrt().tolist()
    (down, right) = directions[:, 1].tolist()
    return narrow, long, math.degrees(math.atan2(-down, right))


def plain_forms(kernel: Tensor) -> list[Tensor]:
    """Straight paths, disks or Gaussians of about the kernel's spread, if it looks like any."""
    narrow, long, angle = axes(kernel)
    forms = []
    if narrow < 0.3 * long:
        forms = [kernels.motion(factor * math.sqrt(12) * long, angle, device="cpu") for factor in (0.97, 1.05)]
    elif narrow > 0.7 * long > 0:
        spread = math.sqrt(narrow * long)
        forms = [kernels.disk(2 * factor * spread, device="cpu") for factor in (0.97, 1.06)]
        forms += [kernels.gaussian(factor * spread, device="cpu") for factor in (1.0, 1.15)]
    return [cast(form, kernel) for form in forms]


def spread(kernel: Tensor) -> float:
    """The radius of gyration: the root mean square distance from the centroid."""
    narrow, long, _ = axes(kernel)
    return math.hypot(narrow, long)


def variation(grid: Tensor) -> float:
    """Of a grid of kernels, the mean mismatch between opposite corners."""
    return float(mismatch(grid[0, 0], grid[-1, -1])[0] + mismatch(grid[0, -1], grid[-1, 0])[0]) / 2
