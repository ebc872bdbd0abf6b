"""PSNR, SSIM and SNR against a scene's original."""

import itertools
import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvip import imaging
from torchvip.imaging import filled

from .scene import Scene

_SEARCHED_SIDE = 512  # pixels, at the picture's centre
_QUARTERS = (-0.5, -0.25, 0.0, 0.25, 0.5)


class Scores(NamedTuple):
    values: dict[str, float] | None  # the means over the pages. None without an original
    shift: tuple[float, float] | None = None  # down and across, by which the first page was moved to be scored


def mean_scores(images: Sequence[Tensor], scenes: Sequence[Scene], reach: int) -> Scores:
    """An estimated kernel is known only up to a shift. With a `reach`, each page is scored at its best one.

    A rim of that width is then left out, so that all pictures of one original are scored on the same pixels.
    """
    pages = [_scores(image, scene, reach) for image, scene in zip(images, scenes, strict=True)]
    values = [page.values for page in pages if page.values]
    if not values:
        return Scores(None)
    return Scores({name: statistics.fmean(page[name] for page in values) for name in values[0]}, pages[0].shift)


def _scores(image: Tensor, scene: Scene, reach: int) -> Scores:
    """Over the visible pixels. A picture is scored as it is saved, within its range."""
    original = scene.original
    visible = scene.visible
    if original is None:
        return Scores(None)
    image = image.clamp(0, scene.picture.top) if scene.picture.dtype.kind != "f" else image
    image = image if visible is None else filled(image, visible)
    shift = None
    if reach := min(reach, min(image.shape[1:]) // 4):
        shift = _best_shift(image.mean(0).numpy(), original.mean(0).numpy(), reach)
        inner = (..., slice(reach, -reach), slice(reach, -reach))
        image = torch.stack([torch.from_numpy(_moved(plane.numpy(), shift)) for plane in image])[inner]
        original = original[inner]
        visible = None if visible is None else visible[inner]
    seen = (image, original) if visible is None else (image[:, visible], original[:, visible])
    return Scores(
        {"psnr": imaging.psnr(*seen), "ssim": imaging.ssim(image, original), "snr": imaging.snr(*seen)}, shift
    )


def _best_shift(grey: np.ndarray, original: np.ndarray, reach: int) -> tuple[float, float]:
    """The one of least squared error, to a quarter of a pixel."""
    from scipy import signal

    cuts = [max((side - _SEARCHED_SIDE) // 2 - reach, 0) for side in grey.shape]
    window = tuple(slice(cut, side - cut) for cut, side in zip(cuts, grey.shape, strict=True))
    inner = np.s_[reach:-reach, reach:-reach]
    part = grey[window].astype(np.float64)
    target = original[window][inner].astype(np.float64)
    errors = signal.correlate(part**2, np.ones_like(target), "valid") - 2 * signal.correlate(part, target, "valid")
    down, across = (reach - int(place) for place in np.unravel_index(errors.argmin(), errors.shape))
    shifts = [(down + row, across + column) for row, column in itertools.product(_QUARTERS, repeat=2)]
    shifts.sort(key=lambda shift: math.hypot(*shift))
    return min(shifts, key=lambda shift: np.square(_moved(part, shift)[inner] - target).mean())


def _moved(plane: np.ndarray, shift: tuple[float, float]) -> np.ndarray:
    """By a quintic spline. A linear one would smooth the picture, and raise its score."""
    from scipy import ndimage

    return ndimage.shift(plane, shift, order=5, mode="nearest")
