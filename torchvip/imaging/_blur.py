"""Convolution by real FFTs."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from .._core import Data, cast, check_number
from ._checks import check_boundary, check_picture, normalised_kernel, working_copy


def fast_size(least: int) -> int:
    """The next multiple of 16 with no prime factor above 5."""
    size = 16 * math.ceil(least / 16)
    while 30**20 % size:
        size += 16
    return size


def transfer_function(kernel: Tensor, shape: Sequence[int]) -> Tensor:
    rows, columns = kernel.shape[-2:]
    padded = torch.nn.functional.pad(kernel, (0, shape[-1] - columns, 0, shape[-2] - rows))
    return torch.fft.rfft2(padded.roll((-(rows // 2), -(columns // 2)), (-2, -1)))


def filtered(image: Tensor, response: Tensor) -> Tensor:
    """Periodic convolution. The conjugate response gives its exact adjoint."""
    return torch.fft.irfft2(torch.fft.rfft2(image).mul_(response), s=image.shape[-2:])


def power(spectrum: Tensor) -> Tensor:
    return spectrum.real.square() + spectrum.imag.square()


def gradient_power(shape: Sequence[int], like: Tensor) -> Tensor:
    """The response of the squared forward differences, on the grid of a real FFT."""
    rows = torch.fft.fftfreq(shape[-2], dtype=like.dtype, device="cpu")
    columns = torch.fft.rfftfreq(shape[-1], dtype=like.dtype, device="cpu")
    down, across = (cast(4 * torch.sin(math.pi * frequencies).square(), like) for frequencies in (rows, columns))
    return down[:, None] + across


def smoothed(image: Tensor, sigma: float) -> Tensor:
    """Periodic Gaussian smoothing."""
    return filtered(image, torch.exp(-gradient_power(image.shape, image) * sigma**2 / 2))


def dilated(image: Tensor, reach: int) -> Tensor:
    """The maximum of (C, H, W) over a square that reaches so far from its centre."""
    side = 2 * reach + 1
    return max_pool2d(max_pool2d(image, (side, 1), 1, (reach, 0)), (1, side), 1, (0, reach))


def mirror_indices(length: int, before: int, total: int, device: torch.device) -> Tensor:
    """Where each of `total` places reads from, if `length` values start at place `before` and mirror at both ends."""
    places = torch.arange(-before, total - before, device=device) % (2 * length)
    return torch.minimum(places, 2 * length - 1 - places)


def mirrored(image: Tensor, top: int, left: int, shape: Sequence[int]) -> Tensor:
    rows = mirror_indices(image.shape[-2], top, shape[-2], image.device)
    columns = mirror_indices(image.shape[-1], left, shape[-1], image.device)
    return image.index_select(-2, rows).index_select(-1, columns)


def blur(image: Tensor, kernel: Data, *, boundary: str = "open") -> Tensor:
    """The convolution of a picture with a kernel, which is scaled to sum one.

    With `boundary="open"` the scene is taken to go on as its mirror image; with "periodic" it wraps around.

    >>> blur(torch.tensor([[0.0, 0.0, 3.0, 0.0]]), [[1, 1, 1]]).round().abs()
    tensor([[0., 1., 1., 1.]])
    """
    check_picture(image, "the picture")
    check_boundary(boundary)
    scene = working_copy(image)
    weights = normalised_kernel(kernel, scene)
    if weights.numel() == 1:
        return image.clone()
    (height, width) = image.shape[-2:]
    (top, left) = [size // 2 * (boundary == "open") for size in weights.shape]
    if boundary == "open":
        scene = mirrored(scene, top, left, (fast_size(height + 2 * top), fast_size(width + 2 * left)))
    response = transfer_function(weights, scene.shape)
    # One channel at a time, so that a large picture's spectra do not pile up.
    frame = slice(top, top + height), slice(left, left + width)
    planes = [filtered(plane, response)[frame] for plane in scene.reshape(-1, *scene.shape[-2:])]
    return torch.stack(planes).reshape(image.shape).to(image.dtype)


def degrade(
    image: Tensor,
    kernel: Data,
    *,
    noise: float = 0.01,
    boundary: str = "open",
    generator: torch.Generator | None = None,
) -> Tensor:
    """`blur(image, kernel)` plus white Gaussian noise of standard deviation `noise`. The result is not clipped.

    >>> from torchvip.imaging import kernels
    >>> degrade(torch.ones(16, 16), kernels.gaussian(1.5), generator=torch.Generator().manual_seed(0)).shape
    torch.Size([16, 16])
    """
    check_number("noise", noise, "[0, inf)")
    blurred = blur(image, kernel, boundary=boundary)
    source = image.device if generator is None else generator.device
    draw = torch.randn(image.shape, generator=generator, dtype=image.dtype, device=source)
    return blurred.add_(draw.to(image.device), alpha=noise)
