"""`deblur`: from a blurred picture to a restored one."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._core import Data, check_number, check_whole, full_precision, outside_graphs, refuse, silenced, warn
from ..methods import Method, as_method
from ._checks import check_boundary, check_choice, check_picture, normalised_kernel, working_copy
from ._job import Job, share_of
from ._restoration import Restoration, stacked
from ._solves import Ranks, Solver, Tiling


@outside_graphs
def deblur(
    blurred: Tensor,
    kernel: Data | None = None,
    *,
    noise: float | None = None,
    prior: str = "learned",
    strength: float = 1.0,
    boundary: str = "open",
    gamma: float | None = None,
    method: str | Method = "auto",
    max_iter: int = 3000,
    kernel_size: int | None = None,
    force: bool = False,
    mask: Tensor | None = None,
    tile: int | None = None,
    device: torch.device | str | None = None,
    group: Any = None,
    compile: bool = False,
    history: bool = False,
    callback: Callable[[float], object] | None = None,
) -> Restoration:
    """Restore a blurred, noisy picture y by minimising, over 0 <= w <= 1,

        f(w) = (|H w - y|^2 / 2 + weight R(w) + constant) / (1 + mean(w))

    This is the fractional program of Padcharoen and Kitkuan (2025), solved as a variational inequality by `solve`.
    It assumes one blur H for the whole frame, and white noise. Borders and empty margins are left as they are. The
    result carries no gradient.

    Args:
        blurred: A float tensor (H, W), (C, H, W) or (N, C, H, W). Three channels are treated as colour.
        kernel: The blur, at any scale. Without it the blur is estimated.
        noise: The noise's standard deviation. Without it the noise is estimated.
        prior: R: "quadratic", "tv", "adaptive" or "learned", in rising order of quality. The last is a quadratic
            about a pilot picture, whose weights a small network proposes.
        strength: A factor on the automatic weight. Above one is smoother.
        boundary: "open" if the scene goes on outside the frame, or "periodic" if it wraps around.
        gamma: The blur acted on the values raised to this power, as a camera's acts on light. Without it, it is
            found for an open boundary, and is 1 unless the picture shows a curve.
        method: The method of the final solve, as in `solve`.
        max_iter: The final solve's budget.
        kernel_size: The extent of an estimated blur, in pixels. By default it is found too.
        force: Whether to restore with an estimated kernel even if it cannot be trusted.
        mask: A boolean (H, W) that is false where pixels are to be ignored, and filled in.
        tile: The side of the tiles. By default only large pictures are tiled, at a size that suits the device.
        device: Where to compute. Only one tile at a time goes there.
        group: A `torch.distributed` process group whose ranks all pass the same picture, and share its tiles.
        compile: Whether to compile the solver's step.
        history: Whether to record the final solve's residuals.
        callback: Called with the share of the work that is done.

    >>> from torchvip.imaging import degrade, kernels, psnr
    >>> sharp, kernel = torch.block_diag(*[torch.ones(16, 16)] * 4) / 2 + 0.25, kernels.gaussian(1.5)
    >>> blurred = degrade(sharp, kernel, generator=torch.Generator().manual_seed(0))
    >>> psnr(deblur(blurred, kernel).image, sharp) > psnr(blurred, sharp) + 5
    True
    """
    check_picture(blurred, "the picture")
    check_choice("prior", prior, ("quadratic", "tv", "adaptive", "learned"))
    check_boundary(boundary)
    check_number("strength", strength, "(0, inf)")
    check_whole("max_iter", max_iter, 0)
    if noise is not None:
        noise = float(noise) if isinstance(noise, Tensor) else noise
        check_number("noise", noise, "[0, inf)")
    if gamma is not None:
        check_number("gamma", gamma, "[1, 4]")
    if tile is not None:
        check_whole("tile", tile, 1)
    if isinstance(mask, Tensor):
        mask = mask.to(blurred.device)
    _check_pixels(blurred, kernel, kernel_size, mask)
    pictures = working_copy(blurred.detach()).reshape(-1, *(1, *blurred.shape)[-3:])
    weights = None if kernel is None else normalised_kernel(kernel, pictures).detach()
    tiling = Tiling(tile, torch.device(device or blurred.device), Ranks(group))
    solver = Solver(as_method(method), max_iter, compile, history)
    job = Job(weights, kernel_size, noise, prior, strength, boundary, gamma, force, solver, tiling)
    results = []
    with torch.no_grad(), full_precision(tiling.device), silenced():  # one warning below speaks for all the solves
        for i, picture in enumerate(pictures):
            results.append(job.run(picture, mask, share_of(callback, i, len(pictures))))
    if not all(result.converged for result in results):
        advice = "raise max_iter or strength, or use method='auto'"
        warn(f"deblur did not converge: {advice}.", stacklevel=3)
    result = stacked(results, weights) if blurred.ndim == 4 else results[0]
    return replace(result, image=result.image.reshape(blurred.shape).to(blurred.dtype))


def _check_pixels(blurred: Tensor, kernel: Data | None, kernel_size: int | None, mask: Tensor | None) -> None:
    if kernel_size is not None:
        if kernel is not None:
            raise ValueError("kernel_size is for an estimated blur, but a kernel was given")
        check_whole("kernel_size", kernel_size, 3)
        if kernel_size > min(blurred.shape[-2:]) // 2:
            raise ValueError(f"a kernel of size {kernel_size} needs a picture at least twice as large to be estimated")
    if mask is not None and not (getattr(mask, "dtype", None) == torch.bool and mask.shape == blurred.shape[-2:]):
        raise ValueError(f"mask must be a boolean tensor of shape {tuple(blurred.shape[-2:])}")
    low, high = (blurred if mask is None else torch.where(mask, blurred, 0)).detach().aminmax()
    refuse(~(low + high).isfinite(), "the picture has a NaN or infinite pixel")
    if high > 8 and (mean := float(blurred.detach().mean())) > 2:
        raise ValueError(f"the picture must have 0 black and 1 white, but its mean is {mean:.3g}: divide by its range")
