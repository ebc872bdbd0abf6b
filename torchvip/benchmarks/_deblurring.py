"""Deblurring as a test problem."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .. import imaging
from .._core import check_whole
from ..operators import GradientField
from ..problems import Problem
from ..sets import Box

_USUAL_SIDE = 64  # pixels: the slower methods take thousands of iterations
_USUAL_BLUR = 1.5  # a Gaussian's deviation


@dataclass(frozen=True, eq=False, kw_only=True)
class Deblurring(Problem):
    sharp: Tensor
    blurred: Tensor
    tol: float | None  # the residual at which `deblur` stops


class _ForEachItem(GradientField):
    def __init__(self, operator: GradientField) -> None:
        self.operator = operator

    def __call__(self, w: Tensor) -> Tensor:
        if w.ndim == 3:
            return self.operator(w)
        return torch.stack([self.operator(item) for item in w])


def deblurring(
    sharp: Tensor | None = None,
    kernel: Tensor | None = None,
    *,
    noise: float = 0.01,
    n: int | None = None,
    seed: int = 0,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str | None = None,
) -> Problem:
    """A picture is blurred with a periodic boundary and gets noise. The problem is to restore it, from that start.

    F is the gradient of the fractional program of Padcharoen and Kitkuan (2025), under the `tv` prior of `deblur`.
    C is the box from 0 to 1. `compare` scores the iterates by PSNR and SSIM. Under `stop="residual"` it takes
    `deblur`'s own tolerance, beyond which the picture hardly improves. As in `deblur`, "auto" is `Accelerated`.

    Args:
        sharp: A picture (H, W), (1, H, W) or (3, H, W), from 0 to 1. By default scikit-image's `camera`.
        kernel: By default a Gaussian of deviation 1.5.
        noise: The noise's standard deviation.
        n: The side of the default picture. By default 64.
        seed: Of the noise.
        dtype: Of the unknowns.
        device: Of the unknowns.

    >>> deblurring(n=32).x0.shape
    torch.Size([1, 32, 32])
    """
    sharp = _camera(n or _USUAL_SIDE) if sharp is None else sharp
    if not (isinstance(sharp, Tensor) and sharp.is_floating_point() and sharp.shape[:-2] in ((), (1,), (3,))):
        raise ValueError("sharp must be a float tensor (H, W), (1, H, W) or (3, H, W)")
    sharp = sharp.reshape(-1, *sharp.shape[-2:]).to("cpu", dtype)
    kernel = imaging.kernels.gaussian(_USUAL_BLUR) if kernel is None else kernel
    generator = torch.Generator().manual_seed(seed)
    blurred = imaging.degrade(sharp, kernel, noise=noise, boundary="periodic", generator=generator).to(device)
    F, tol = imaging.total_variation_operator(blurred, kernel)
    return Deblurring(_ForEachItem(F), Box(0, 1), blurred.clamp(0, 1), sharp=sharp.to(device), blurred=blurred, tol=tol)


def least_squares_deblurring(
    *, n: int | None = None, seed: int = 0, dtype: torch.dtype = torch.float64, device: torch.device | str | None = None
) -> Problem:
    """As in Tan and Qin (2024): minimise |K x - y|^2 / 2 on [0, 1], from y, with no prior. Its score is `snr`.

    K is a periodic 9 x 9 Gaussian of deviation 2, so that L = 1, and the noise is 1e-4. They take 200 steps.
    """
    sharp = _camera(n or _USUAL_SIDE).to(dtype)
    kernel = imaging.kernels.gaussian(2, dtype=dtype)[4:-4, 4:-4]
    generator = torch.Generator().manual_seed(seed)
    blurred = imaging.degrade(sharp, kernel, noise=1e-4, boundary="periodic", generator=generator).to(device)
    sharp, kernel = sharp.to(device), kernel.to(device)

    def F(x: Tensor) -> Tensor:  # the blur is its own adjoint
        return imaging.blur(imaging.blur(x, kernel, boundary="periodic") - blurred, kernel, boundary="periodic")

    scores = {"snr": lambda x: imaging.snr(x, sharp)}
    start = blurred.clamp(0, 1)
    return Deblurring(F, Box(0, 1), start, scores=scores, data={"L": 1.0}, sharp=sharp, blurred=blurred, tol=None)


def _camera(side: int) -> Tensor:
    from skimage import data

    check_whole("n", side, 1)
    picture = torch.from_numpy(data.camera())[None, None] / 255
    return torch.nn.functional.interpolate(picture, (side, side), mode="bicubic", antialias=True)[0].clamp(0, 1)


def scores_of(image: Tensor, sharp: Tensor) -> dict[str, float]:
    """The means over a batch."""
    sharp = sharp.expand_as(image)
    metrics = {"psnr": imaging.psnr, "ssim": imaging.ssim}
    return {
        name: float(torch.as_tensor(metric(image.clamp(0, 1), sharp), device="cpu").mean())
        for name, metric in metrics.items()
    }
