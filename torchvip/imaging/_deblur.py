"""`deblur`: from a blurred picture to a restored one."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._solver import ConvergenceWarning
from .._tensors import Data, cast, full_precision, refuse
from ..methods import Method
from ..methods._names import as_method
from ..methods._options import check_number, check_whole
from . import _recipe, _spectrum
from ._blind import estimate_kernel
from ._checks import check_boundary, check_choice, check_picture, normalised_kernel, working_copy
from ._fill import filled
from ._restore import Task
from ._tiled import Report, Tiling, merged, restore_in_tiles

_LEAST_NOISE = 2e-4  # below this float32 cannot finish the solves


@dataclass(frozen=True, eq=False, repr=False)
class Restoration:
    """The outcome of `deblur`.

    Attributes:
        image: The restored picture, in [0, 1], with the input's shape, dtype and device.
        kernel: The kernel that was used, with sum one.
        noise: The noise's standard deviation, as given or as estimated.
        converged: Whether the final solve met its tolerance, on every tile.
        iterations: The final solve's iterations, on the tile that took most.
        blur_found: False if the kernel was to be estimated and the picture showed no blur. It is then unchanged.
        history: With `history=True`, the final solve's residuals, on the first tile.

    For a batch (N, C, H, W), `history` is a tuple, and the other fields are tensors with one entry per picture. A
    kernel that was given stays one kernel.
    """

    image: Tensor
    kernel: Tensor
    noise: Any
    converged: Any
    iterations: Any
    blur_found: Any = True
    history: Any = None

    def __repr__(self) -> str:
        shapes = f"image {tuple(self.image.shape)}, kernel {tuple(self.kernel.shape)}"
        return f"Restoration({shapes}, noise={self.noise}, converged={self.converged}, iterations={self.iterations})"


def deblur(
    blurred: Tensor,
    kernel: Data | None = None,
    *,
    noise: float | None = None,
    prior: str = "adaptive",
    strength: float = 1.0,
    boundary: str = "open",
    method: str | Method = "auto",
    max_iter: int = 3000,
    kernel_size: int | None = None,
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
    It assumes one blur H for the whole frame, and white noise. The result carries no gradient.

    Args:
        blurred: A float tensor (H, W), (C, H, W) or (N, C, H, W). Three channels are treated as colour.
        kernel: The blur, at any scale. Without it the blur is estimated.
        noise: The noise's standard deviation. Without it the noise is estimated.
        prior: R: "quadratic", "tv" or "adaptive", in rising order of quality and cost.
        strength: A factor on the automatic weight. Above one is smoother.
        boundary: "open" if the scene goes on outside the frame, or "periodic" if it wraps around.
        method: The method of the final solve, as in `solve`.
        max_iter: The final solve's budget.
        kernel_size: The extent of an estimated blur, in pixels. By default it is found too.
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
    check_choice("prior", prior, ("quadratic", "tv", "adaptive"))
    check_boundary(boundary)
    check_number("strength", strength, "(0, inf)")
    check_whole("max_iter", max_iter, 0)
    if noise is not None:
        noise = float(noise) if isinstance(noise, Tensor) else noise
        check_number("noise", noise, "[0, inf)")
    if tile is not None:
        check_whole("tile", tile, 1)
    _check_pixels(blurred, kernel, kernel_size, mask)
    pictures = working_copy(blurred.detach()).reshape(-1, *(1, *blurred.shape)[-3:])
    weights = None if kernel is None else normalised_kernel(kernel, pictures).detach()
    tiling = Tiling(boundary, tile, torch.device(device or blurred.device), group, history)
    job = _Job(weights, kernel_size, noise, prior, strength, as_method(method), max_iter, compile, tiling)
    results = []
    with torch.no_grad(), full_precision(tiling.device), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # one warning below speaks for all the solves
        for i, picture in enumerate(pictures):
            results.append(job.run(picture, mask, _share(callback, i, len(pictures))))
    if not all(result.converged for result in results):
        advice = "raise max_iter or strength, or use method='auto'"
        warnings.warn(f"deblur did not converge: {advice}.", ConvergenceWarning, stacklevel=2)
    result = _stacked(results, weights) if blurred.ndim == 4 else results[0]
    return replace(result, image=result.image.reshape(blurred.shape).to(blurred.dtype))


def _share(report: Report | None, index: int, count: int) -> Report:
    """Reports the progress of one of `count` equal parts."""
    return lambda done: report and report((index + done) / count)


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


@dataclass(frozen=True)
class _Job:
    """The checked options of one call."""

    kernel: Tensor | None
    kernel_size: int | None
    noise: float | None
    prior: str
    strength: float
    method: Method
    max_iter: int
    compile: bool
    tiling: Tiling

    def run(self, picture: Tensor, mask: Tensor | None, report: Report) -> Restoration:
        picture = picture if mask is None else filled(picture, mask)
        found = estimate_kernel(picture, self.kernel_size, self.tiling.device) if self.kernel is None else self.kernel
        kernel = picture.new_ones(1, 1) if found is None else found
        # Three channels are one colour picture. Any other number are unrelated grey ones.
        parts = [picture] if len(picture) == 3 else picture.split(1)
        image, runs, noises = picture.new_zeros(picture.shape), [], []
        for i, (part, target) in enumerate(zip(parts, image.split(len(parts[0])), strict=True)):
            spectrum = _spectrum.measure(part, kernel, mask)
            noises.append(_spectrum.noise_level(spectrum) if self.noise is None else self.noise)
            if found is not None:
                task = self._task(part, kernel, spectrum, noises[-1])
                runs.append(restore_in_tiles(task, self.tiling, part, mask, target, _share(report, i, len(parts))))
        noise = sum(noises) / len(noises)
        if found is None:
            return Restoration(picture.clamp(0, 1), kernel, noise, True, 0, blur_found=False)
        converged, iterations, history = merged(runs)
        return Restoration(image.clamp_(0, 1), kernel, noise, converged, iterations, history=history)

    def _task(self, picture: Tensor, kernel: Tensor, spectrum: _spectrum.Spectrum, noise: float) -> Task:
        is_real = self.noise is None and self.tiling.boundary == "open"
        if is_real:
            noise = _spectrum.with_model_error(spectrum, noise)
        noise = max(noise, _LEAST_NOISE)
        detail = _spectrum.detail(spectrum, noise, min(noise, _spectrum.noise_level(spectrum)))
        stages = _recipe.stages(self.prior, noise, detail, self.strength, len(picture))
        is_clipped = self.prior != "quadratic" and float(picture.max()) <= 1
        on_device = cast(kernel, picture.new_empty(0, device=self.tiling.device))
        start_weight = self.strength * (noise / detail.contrast) ** 2
        guarded = noise if is_real and self.prior != "quadratic" and kernel.numel() > 1 else None
        return Task(on_device, stages, start_weight, is_clipped, guarded, self.method, self.max_iter, self.compile)


def _stacked(results: list[Restoration], given: Tensor | None) -> Restoration:
    image = torch.stack([result.image for result in results])
    rows, columns = (max(result.kernel.shape[axis] for result in results) for axis in (0, 1))
    kernels = image.new_zeros(len(results), rows, columns)
    for slot, result in zip(kernels, results, strict=True):
        top, left = rows // 2 - result.kernel.shape[0] // 2, columns // 2 - result.kernel.shape[1] // 2
        slot[top : top + result.kernel.shape[0], left : left + result.kernel.shape[1]] = result.kernel
    fields = {
        name: torch.tensor([getattr(result, name) for result in results], device=image.device)
        for name in ("noise", "converged", "iterations", "blur_found")
    }
    history = tuple(result.history for result in results)
    return Restoration(image, kernels if given is None else given, history=history, **fields)
