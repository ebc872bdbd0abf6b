"""How near a picture is to its original. Each measure is a float, or a tensor of N for a batch (N, C, H, W).

The pictures are tensors, or NumPy arrays as `deblur` takes them.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._core import widest
from ._arrays import as_tensor
from ._checks import check_picture


def _per_picture(measure: Callable[[Tensor, Tensor], Tensor], a: Tensor, b: Tensor) -> Tensor:
    """The mean of a measure over the channels, taken one at a time to spare memory."""
    a = as_tensor(a, "the first picture")
    b = as_tensor(b, "the second picture")
    check_picture(a, "the first picture")
    check_picture(b, "the second picture")
    if a.shape != b.shape:
        raise ValueError(f"the pictures differ in shape: {tuple(a.shape)} and {tuple(b.shape)}")
    planes = zip(*(picture.detach().reshape(-1, *a.shape[-2:]) for picture in (a, b)), strict=True)
    values = torch.stack([measure(x.to(widest(a)), y.to(widest(a))) for x, y in planes])
    return values.reshape(len(a), -1).mean(1) if a.ndim == 4 else values.mean()


def _plain(value: Tensor) -> Any:
    return value if value.ndim else value.item()


def _squared_error(a: Tensor, b: Tensor) -> Tensor:
    return _per_picture(lambda x, y: (x - y).square_().mean(), a, b)


def psnr(a: Tensor, b: Tensor) -> Any:
    """The peak signal-to-noise ratio, -10 log10 mean((a - b)^2), in dB for a peak of one.

    >>> round(psnr(torch.full((4, 4), 0.1), torch.zeros(4, 4)))
    20
    """
    return _plain(-10 * _squared_error(a, b).log10())


def snr(image: Tensor, reference: Tensor) -> Any:
    """20 log10(|reference| / |image - reference|), in dB. Padcharoen and Kitkuan (2025) call this PSNR.

    >>> round(snr(torch.full((4, 4), 0.55), torch.full((4, 4), 0.5)))
    20
    """
    error = _squared_error(image, reference)
    signal = _per_picture(lambda _, y: y.square().mean(), image, reference)
    return _plain(torch.where(error > 0, 10 * (signal / error).log10(), torch.inf))


def ssim(a: Tensor, b: Tensor) -> Any:
    """The mean structural similarity of Wang, Bovik, Sheikh and Simoncelli (2004), with scikit-image's defaults.

    Those are a uniform 7 x 7 window and sample covariances; the range is one. A smaller picture is one window.

    >>> round(ssim(torch.eye(8), torch.eye(8)), 6)
    1.0
    """
    return _plain(_per_picture(_plane_ssim, a, b))


def _plane_ssim(a: Tensor, b: Tensor) -> Tensor:
    rows = min(7, a.shape[0])
    columns = min(7, a.shape[1])
    unbiased = rows * columns / max(rows * columns - 1, 1)

    def local(x: Tensor) -> Tensor:
        return x.unfold(0, rows, 1).mean(-1).unfold(1, columns, 1).mean(-1)

    sums = []
    for top in range(0, len(a) - rows + 1, 256):
        x = a[top : top + 255 + rows]
        y = b[top : top + 255 + rows]
        mean_x = local(x)
        mean_y = local(y)
        product = mean_x * mean_y
        squares = mean_x.square() + mean_y.square()
        covariance = unbiased * (local(x * y) - product)
        variances = unbiased * (local(x * x + y * y) - squares)
        sums.append(
            ((2 * product + 0.01**2) * (2 * covariance + 0.03**2) / (squares + 0.01**2) / (variances + 0.03**2)).sum()
        )
    return torch.stack(sums).sum() / ((a.shape[0] - rows + 1) * (a.shape[1] - columns + 1))
