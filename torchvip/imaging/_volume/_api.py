"""`deblur_volume`: from a z-stack and its PSF to the restored stack."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..._core import Data, as_data, check_number, check_whole, full_precision, outside_graphs, refuse, silenced, warn
from .._checks import with_sum_one
from .._model import even_tiles
from .._restoration import Restoration
from .._solves import merged, share_of
from ._camera import measured_camera
from ._model import canvas_shape, reach_of
from ._stages import VolumeTask, restored_tile

_CANVAS_VOXELS = 10_000_000  # a solve holds about twenty arrays of this size
_MARGIN_LIGHT = 0.75  # of the PSF, within a tile's margin: the open boundary accounts for the rest
_LEAST_MARGIN = 8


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
    tile: int | None = None,
    device: torch.device | str | None = None,
    callback: Callable[[float], object] | None = None,
) -> Restoration:
    """Deconvolve a stack y by minimising, over w >= 0,

        f(w) = (sum (H w + offset - y)^2 / variance + sum a |grad w|^2 + constant) / (2 (1 + mean(w)))

    This is the fractional program of Padcharoen and Kitkuan (2025) in three dimensions, solved by `solve`. A voxel's
    variance grows with its light, as that of photon counts does. The weights a come from earlier, rough solves, and
    are small at edges. The scene is taken to go on beyond the stack, and to have one PSF throughout.

    Args:
        volume: A tensor or a NumPy array (Z, H, W), in any units.
        psf: (Z, H, W), at any scale, on the stack's grid, centred at index `size // 2`, and without a background.
        spacing: A voxel's sides along Z, H and W, in any one unit.
        noise: The standard deviation of every voxel. Without it, read noise and photon noise are estimated.
        offset: What the camera reads in the dark. Without it, it is estimated from the darkest parts.
        strength: A factor on the weights a. Above one is smoother.
        max_iter: The final solve's budget.
        tile: The side of the tiles, which span all planes. By default a tile's solve takes about 1 GiB.
        device: Where to compute. Only one tile at a time goes there.
        callback: Called with the share of the work that is done.

    Returns:
        A `Restoration`. Its `image` is w + offset, of the input's type and in its units. It is float64 or else float32,
        since restored peaks often outgrow a narrower type. Its `noise` is that of a voxel of mean brightness.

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
    where = torch.device(device or values.device)
    with torch.no_grad(), full_precision(where), silenced():  # one warning below speaks for all the solves
        camera = measured_camera(values, noise, offset)
        mean_light = max(float(values.mean()) - camera.offset, 0.0)
        unit = max(float(values.max()) - camera.offset, camera.deviation(0))
        steepness = [min(spacing) / side for side in spacing]
        task = VolumeTask(kernel.to(where), camera.in_units_of(unit), steepness, mean_light / unit, strength, max_iter)
        margin = max(*(reach_of(kernel, axis, _MARGIN_LIGHT) for axis in (1, 2)), _LEAST_MARGIN)
        parts = even_tiles(values.shape[1:], tile or _tile_side(values.shape, kernel, margin), margin)
        image = torch.zeros_like(values)
        runs = []
        for i, part in enumerate(parts):
            light = (part.cut(values).to(where) - camera.offset) / unit
            scene, run = restored_tile(task, light, share_of(callback, i, len(parts)))
            part.add_to(image, scene)
            runs.append(run)
    run = merged(runs)
    if not run.converged:
        warn("deblur_volume did not converge: raise max_iter or strength.", stacklevel=3)
    image.mul_(unit).add_(camera.offset)
    return Restoration(
        image.numpy() if isinstance(volume, np.ndarray) else image,
        kernel,
        camera.deviation(mean_light),
        run.converged,
        run.iterations,
    )


def _tile_side(shape: Sequence[int], psf: Tensor, margin: int) -> int:
    """That of the fewest tiles whose canvases fit, or of tiles that are mostly margin if the PSF allows no others."""
    depth, *sides = shape
    for count in itertools.count(1):
        side = math.ceil(max(sides) / count)
        read = [min(side + 3 * margin, length) for length in sides]
        if side <= 4 * margin or math.prod(canvas_shape([depth, *read], psf)) <= _CANVAS_VOXELS:
            break
    return side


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
    values = volume.detach().to(torch.float64 if volume.dtype == torch.float64 else torch.float32)
    refuse(~torch.stack(values.aminmax()).isfinite(), "the volume has a NaN or infinite voxel")
    return values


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
