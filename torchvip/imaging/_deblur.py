"""`deblur`: from a blurred picture to a restored one."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import Data, as_data, check_number, check_whole, full_precision, outside_graphs, refuse, silenced, warn
from ..methods import Method, as_method
from ._arrays import ArrayForm, refuse_planes
from ._checks import check_boundary, check_choice, check_picture, normalised_kernel, working_copy
from ._job import Job
from ._known import KnownBlurRestorer
from ._priors import Denoiser
from ._restoration import Restoration, stacked
from ._solves import Ranks, Solver, Tiling, share_of
from ._varying import VaryingBlur
from ._volume import PhotonRestorer, restore_channels

_MOST_CHANNELS = 4  # of an ordinary picture


@outside_graphs
def deblur(
    blurred: Tensor | np.ndarray,
    kernel: Data | VaryingBlur | None = None,
    *,
    noise: float | None = None,
    prior: str | Denoiser = "learned",
    strength: float = 1.0,
    boundary: str = "open",
    gamma: float | None = None,
    method: str | Method = "auto",
    max_iter: int = 3000,
    kernel_size: int | None = None,
    force: bool = False,
    mask: Tensor | np.ndarray | None = None,
    tile: int | None = None,
    device: torch.device | str | None = None,
    group: Any = None,
    compile: bool = False,
    history: bool = False,
    callback: Callable[[float], object] | None = None,
    differentiable: bool = False,
) -> Restoration:
    """Restore a blurred, noisy picture y by minimising, over 0 <= w <= 1,

        f(w) = (|H w - y|^2 / 2 + weight R(w) + constant) / (1 + mean(w))

    This is the fractional program of Padcharoen and Kitkuan (2025), solved as a variational inequality by `solve`.
    It assumes white noise. Borders and empty margins are left as they are.

    Args:
        blurred: A float tensor (H, W), (C, H, W) or (N, C, H, W). Three channels are treated as colour. Or a NumPy
            array with its channels last, of floats or of whole numbers, which comes back in the same form. A fourth
            channel of an array is alpha, and is kept.
        kernel: The blur H, at any scale: one kernel (h, w), one for each picture of a batch, or a `VaryingBlur`.
            Without it the blur is estimated, and may differ over the frame.
        noise: The noise's standard deviation, with white at 1. Without it the noise is estimated.
        prior: R: "quadratic", "tv", "adaptive" or "learned", in rising order of quality. The last is a quadratic
            about a pilot picture, whose weights a small network proposes. "poisson" is for photon counts, as from a
            telescope: it is the model of `deblur_volume`, for each channel. It needs a known kernel and an open
            boundary. The picture and `noise` may then be in any units, and the result is of floats in the same units.
            Or a denoiser of your own, which takes the network's place. It is called eight times for each tile, as
            `denoiser(x, sigma)`, with x (1, C, H, W) of one or three channels, and a falling float sigma.
        strength: A factor on the automatic weight. Above one is smoother.
        boundary: "open" if the scene goes on outside the frame, or "periodic" if it wraps around.
        gamma: The blur acted on the values raised to this power, as a camera's acts on light. Without it, it is
            found for an open boundary, and is 1 unless the picture shows a curve.
        method: The method of the final solve, as in `solve`.
        max_iter: The final solve's budget.
        kernel_size: The extent of an estimated blur, in pixels. By default it is found too.
        force: Whether to restore with an estimated blur even if it is too slight to be sure of, or is not predicted
            to help.
        mask: A boolean (H, W) that is false where pixels are to be ignored, and filled in.
        tile: The side of the tiles. By default only large pictures are tiled, at a size that suits the device.
        device: Where to compute. Only one tile at a time goes there.
        group: A `torch.distributed` process group whose ranks all pass the same picture, and share its tiles.
        compile: Whether to compile the solver's step.
        history: Whether to record the final solve's residuals.
        callback: Called with the share of the work that is done.
        differentiable: Whether the result has derivatives in the picture and the kernel, by implicit differentiation.
            It needs a known kernel, and "quadratic", "tv" or "learned". The picture is solved whole, to a tighter
            tolerance, and without the care for stuck pixels, highlights and margins. An estimated noise is a constant.

    >>> from torchvip.imaging import degrade, kernels, psnr
    >>> sharp, kernel = torch.block_diag(*[torch.ones(16, 16)] * 4) / 2 + 0.25, kernels.gaussian(1.5)
    >>> blurred = degrade(sharp, kernel, generator=torch.Generator().manual_seed(0))
    >>> psnr(deblur(blurred, kernel).image, sharp) > psnr(blurred, sharp) + 5
    True
    """
    denoiser = None if isinstance(prior, str) else _checked_denoiser(prior, differentiable)
    prior = prior if isinstance(prior, str) else "learned"
    is_counted = prior == "poisson"
    form = ArrayForm.of(blurred, "the picture", is_counted) if isinstance(blurred, np.ndarray) else None
    if form is not None:
        refuse_planes(form.like)
    given: Any = blurred if form is None else form.tensor()
    check_picture(given, "the picture")
    noise = float(noise) if isinstance(noise, Tensor) else noise
    _check_model(noise, prior, strength, boundary, gamma)
    check_whole("max_iter", max_iter, 0)
    if tile is not None:
        check_whole("tile", tile, 1)
    if differentiable:
        _check_differentiable(form is not None, kernel, prior, tile, group)
    if isinstance(mask, np.ndarray):
        mask = torch.from_numpy(mask.copy())
    visible: Any = mask.to(given.device) if isinstance(mask, Tensor) else mask
    _check_sizes(given, kernel, kernel_size, visible)
    if is_counted:
        _check_counted(kernel, boundary, gamma, differentiable)
    else:
        _check_pixels(given, visible)

    tiling = Tiling(tile, torch.device(device or given.device), Ranks(group))
    solver = Solver(as_method(method), max_iter, compile, history)
    restorer = KnownBlurRestorer(noise, prior, strength, boundary, gamma, solver, tiling, denoiser)
    job = Job(restorer, kernel_size, force)
    photon_restorer = PhotonRestorer((1, 1, 1), noise, None, strength, solver, tile, tiling.device)
    results = []
    with_gradient = contextlib.nullcontext() if differentiable else torch.no_grad()
    with with_gradient, full_precision(tiling.device), silenced():  # one warning below speaks for all the solves
        pictures = working_copy(given if differentiable else given.detach()).reshape(-1, *(1, *given.shape)[-3:])
        blurs = _blurs_for(kernel, given, pictures, differentiable)
        for i, picture in enumerate(pictures):
            blur = blurs[i % len(blurs)]
            report = share_of(callback, i, len(pictures))
            if differentiable:
                results.append(restorer.differentiably(picture, blur, visible))
                report(1)
            elif is_counted:
                results.append(restore_channels(photon_restorer, picture, blur, visible, report))
            else:
                results.append(job.run(picture, blur, visible, report))
    if not all(result.converged for result in results):
        advice = "raise max_iter or strength, or use method='auto'"
        warn(f"deblur did not converge: {advice}.", stacklevel=3)
    shared = results[0].kernel if kernel is not None and len(blurs) == 1 else None
    result = stacked(results, shared) if given.ndim == 4 else results[0]
    image = result.image.reshape(given.shape).to(given.dtype)
    return replace(result, image=image if form is None else form.array(image))


def _blurs_for(kernel: Any, given: Tensor, pictures: Tensor, differentiable: bool) -> list[Any]:
    """One blur for all the pictures, or one for each."""
    if kernel is None or isinstance(kernel, VaryingBlur):
        _refuse_channels_last(given)
        return [kernel]
    if isinstance(kernel, list | tuple) and kernel and all(getattr(one, "ndim", 0) == 2 for one in kernel):
        kernels = [as_data(one, "the kernel") for one in kernel]  # they may differ in size
    else:
        weights = as_data(kernel, "the kernel")
        is_batch = given.ndim == 4 and (weights.ndim == 3 or (weights.ndim == 4 and weights.shape[1] == 1))
        kernels = list(weights.flatten(0, -3)) if is_batch else [weights]
    if len(kernels) not in (1, len(pictures)):
        raise ValueError(f"there are {len(kernels)} kernels for {len(pictures)} pictures: give one, or one for each")
    if any(one.ndim == 2 and one.shape[1] > given.shape[-1] for one in kernels):
        _refuse_channels_last(given)
    return [normalised_kernel(one if differentiable else one.detach(), pictures) for one in kernels]


def _refuse_channels_last(picture: Tensor) -> None:
    if picture.ndim > 2 and picture.shape[-1] <= _MOST_CHANNELS < picture.shape[-3]:
        raise ValueError(
            f"the picture is a tensor of shape {tuple(picture.shape)}, which seems to have its channels last: "
            "put them first, with picture.movedim(-1, -3)"
        )


def _checked_denoiser(prior: object, differentiable: bool) -> Denoiser:
    if isinstance(prior, type) or not callable(prior):
        raise TypeError(f"prior must be a name, or a denoiser that is called as denoiser(x, sigma), not {prior!r}")
    if differentiable:
        raise ValueError("differentiable=True takes the prior 'quadratic', 'tv' or 'learned', but no denoiser")
    return prior


def _check_model(noise: float | None, prior: str, strength: float, boundary: str, gamma: float | None) -> None:
    check_choice("prior", prior, ("quadratic", "tv", "adaptive", "learned", "poisson"))
    check_boundary(boundary)
    check_number("strength", strength, "(0, inf)")
    if noise is not None:
        check_number("noise", noise, "[0, inf)")
    if gamma is not None:
        check_number("gamma", gamma, "[1, 4]")


def _check_differentiable(is_array: bool, kernel: object, prior: str, tile: int | None, group: object) -> None:
    if is_array:
        raise TypeError("differentiable=True needs the picture as a tensor, since a NumPy result carries no gradient")
    if kernel is None or isinstance(kernel, VaryingBlur):
        raise ValueError("differentiable=True needs a known kernel, the same for the whole frame")
    if prior == "adaptive":
        raise ValueError("differentiable=True takes the prior 'quadratic', 'tv' or 'learned', but not 'adaptive'")
    if tile is not None or group is not None:
        raise ValueError("differentiable=True solves each picture whole, so it takes neither tile nor group")


def _check_counted(kernel: object, boundary: str, gamma: float | None, differentiable: bool) -> None:
    if kernel is None or isinstance(kernel, VaryingBlur):
        raise ValueError("the prior 'poisson' needs a known kernel, the same for the whole frame")
    if boundary != "open":
        raise ValueError("the prior 'poisson' needs the boundary 'open'")
    if gamma not in (None, 1):
        raise ValueError("the prior 'poisson' is for linear counts, so it takes no gamma")
    if differentiable:
        raise ValueError("differentiable=True takes the prior 'quadratic', 'tv' or 'learned', but not 'poisson'")


def _check_sizes(blurred: Tensor, kernel: object, kernel_size: int | None, mask: Tensor | None) -> None:
    if kernel_size is not None:
        if kernel is not None:
            raise ValueError("kernel_size is for an estimated blur, but a kernel was given")
        check_whole("kernel_size", kernel_size, 3)
        _refuse_channels_last(blurred)
        if kernel_size > min(blurred.shape[-2:]) // 2:
            raise ValueError(f"a kernel of size {kernel_size} needs a picture at least twice as large to be estimated")
    if mask is not None and not (getattr(mask, "dtype", None) == torch.bool and mask.shape == blurred.shape[-2:]):
        raise ValueError(f"mask must be a boolean tensor of shape {tuple(blurred.shape[-2:])}")


def _check_pixels(blurred: Tensor, mask: Tensor | None) -> None:
    low, high = (blurred if mask is None else torch.where(mask, blurred, 0)).detach().aminmax()
    refuse(~(low + high).isfinite(), "the picture has a NaN or infinite pixel")
    if high > 8 and (mean := float(blurred.detach().mean())) > 2:
        raise ValueError(f"the picture must have 0 black and 1 white, but its mean is {mean:.3g}: divide by its range")
