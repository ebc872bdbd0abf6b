"""`deblur_volume`: from a z-stack and its PSF to the restored stack."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..._core import Data, as_data, check_number, check_whole, full_precision, outside_graphs, silenced, warn
from ...methods import Auto
from .._checks import with_sum_one
from .._restoration import Restoration
from .._solves import Solver
from ._restore import PhotonRestorer


@outside_graphs
def deblur_volume(
    volume: Tensor | np.ndarray,
    psf: Data,
    *,
    spacing: Sequence[float] = (1.0, 1.0, 1.0),
    noise: float | None = None,
    offset: float | None = None,
    strength: float = 1.0,
    max_iter: int = 3000,
    mask: Tensor | np.ndarray | None = None,
    tile: int | None = None,
    device: torch.device | str | None = None,
    callback: Callable[[float], object] | None = None,
) -> Restoration:
    """Deconvolve a stack y by minimising, over w >= 0,

        f(w) = (sum (H w - (y + r) log(H w + r)) + sum weight |grad sqrt(w)|^2 + constant) / (1 + mean(H w))

    Here y is in photons above the camera's offset, and r is the variance of its read noise. The numerator is the
    Poisson likelihood with the roughness of Good and Gaskins (1971). The quotient is a fractional program as in
    Padcharoen and Kitkuan (2025), solved by `solve`. The weight is large where a short pilot solve is even to within
    the noise, and small at edges and spots. The scene is taken to go on beyond the stack, and to have one PSF
    throughout.

    Samples that are no measurements are left out: NaN, hot pixels, and the zeros that pad a deskewed stack. Saturated
    ones are lower bounds. NaN and padding stay so in the result.

    Args:
        volume: A tensor or a NumPy array (Z, H, W), in any units.
        psf: (Z, H, W), at any scale, on the stack's grid, centred at index `size // 2`, and without a background.
        spacing: A voxel's sides along Z, H and W, in any one unit.
        noise: The standard deviation of every voxel. Without it, read noise and photon noise are estimated.
        offset: What the camera reads in the dark. Without it, it is estimated from the darkest parts.
        strength: A factor on the weight. Above one is smoother.
        max_iter: The final solve's budget.
        mask: Booleans (Z, H, W) or (H, W), false for further samples to leave out, and fill in.
        tile: The side of the tiles, which span all planes. By default a tile's solve takes about 1 GiB.
        device: Where to compute. Only one tile at a time goes there.
        callback: Called with the share of the work that is done.

    Returns:
        A `Restoration`. Its `image` is w + offset, of the input's type and in its units. It is float64 or else float32,
        since restored peaks often outgrow a narrower type. Its `noise` is that of a voxel of mean brightness,
        and its `excluded` counts the samples that were left out.

    >>> from scipy import ndimage
    >>> bead = np.pad([[[1000.0]]], 8)
    >>> psf = ndimage.gaussian_filter(bead, (2, 1, 1))
    >>> stack = np.random.default_rng(0).poisson(10 * psf) + 100
    >>> bool(deblur_volume(stack, psf, spacing=(0.3, 0.1, 0.1)).image.max() > 5 * stack.max())
    True
    """
    values = _checked_volume(volume)
    kernel = _checked_psf(psf, values)
    _check_options(spacing, noise, offset, strength, max_iter, tile)
    is_used = _checked_mask(mask, values)
    where = torch.device(device or values.device)
    restorer = PhotonRestorer(spacing, noise, offset, strength, Solver(Auto(), max_iter, False, False), tile, where)
    with torch.no_grad(), full_precision(where), silenced():  # one warning below speaks for all the solves
        result = restorer.run(values, kernel, is_used, callback)
    if not result.converged:
        warn("deblur_volume did not converge: raise max_iter or strength.", stacklevel=3)
    return replace(result, image=result.image.numpy()) if isinstance(volume, np.ndarray) else result


def _checked_mask(mask: object, volume: Tensor) -> Tensor | None:
    if mask is None:
        return None
    flags = torch.from_numpy(mask.copy()) if isinstance(mask, np.ndarray) else mask
    shapes = (volume.shape, volume.shape[1:])
    if not (isinstance(flags, Tensor) and flags.dtype == torch.bool and flags.shape in shapes):
        raise ValueError(f"mask must be boolean, of shape {tuple(volume.shape)} or {tuple(volume.shape[1:])}")
    return flags.to(volume.device)


def _checked_volume(volume: object) -> Tensor:
    if isinstance(volume, np.ndarray) and volume.dtype.kind in "uif":
        dtype = np.float64 if volume.dtype.kind == "f" and volume.itemsize > 4 else np.float32
        volume = torch.from_numpy(np.require(volume, dtype, ["C", "W"]))
    if not isinstance(volume, Tensor) or volume.is_complex():
        kind = getattr(volume, "dtype", type(volume).__name__)
        raise TypeError(f"the volume must be a tensor or a NumPy array of real numbers, not {kind}")
    if volume.ndim != 3 or volume.numel() == 0:
        advice = ": restore its channels and time points one by one" * (volume.ndim > 3)
        raise ValueError(f"the volume must have shape (Z, H, W), not {tuple(volume.shape)}{advice}")
    return volume.detach().to(torch.float64 if volume.dtype == torch.float64 else torch.float32)


def _checked_psf(psf: Data, volume: Tensor) -> Tensor:
    weights = as_data(psf, "the PSF").detach()
    if weights.ndim != 3 or weights.numel() == 0:
        raise ValueError(f"the PSF must have shape (Z, H, W), not {tuple(weights.shape)}; a flat one is for `deblur`")
    return with_sum_one(weights, volume, "the PSF")


def _check_options(
    spacing: Sequence[float],
    noise: float | None,
    offset: float | None,
    strength: float,
    max_iter: int,
    tile: int | None,
) -> None:
    if np.shape(spacing) != (3,):
        raise ValueError(f"spacing must be three numbers, for Z, H and W, not {spacing!r}")
    for side in spacing:
        check_number("spacing", side, "(0, inf)")
    if noise is not None:
        check_number("noise", noise, "[0, inf)")
    if offset is not None:
        check_number("offset", offset, "(-inf, inf)")
    check_number("strength", strength, "(0, inf)")
    check_whole("max_iter", max_iter, 0)
    if tile is not None:
        check_whole("tile", tile, 16)
