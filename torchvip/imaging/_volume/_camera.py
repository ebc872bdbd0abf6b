"""A camera's offset and noise, as the stack itself shows them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, avg_pool3d

_SAMPLE_VOXELS = 4_000_000  # enough for the fit, whatever the stack's size
_BINS = 16  # of brightness
_FEWEST_PER_BIN = 50
_WINDOW = 5  # voxels along a side, over which a level is measured
_DARKEST_SHARE = 0.002
_NOISE_DEPTH = 2.5  # deviations: noise alone puts the darkest share a little further than this below a level ground
_HAZE = 2.0  # times the darker half's range: how far below the darkest level the offset is put
_ROOM_BELOW = 2.5  # times a negative ground, which sinks further once the wings of the sources are taken out of it
_LEAST_EMPTY = 0.01  # of the samples: a sky of four photons has so many zeros
_SMALLEST_PLANE = 8  # pixels along a side, to measure noise on
_MOST_PHOTONS = 1e7  # at the brightest voxel: no PSF is truer than their noise
_LEAST_PHOTON_NOISE = 0.01  # of the variance, at the brightest voxel. With none the likelihood would divide by zero


class Camera(NamedTuple):
    """A voxel that receives the light s reads offset + s, with the variance dark_variance + gain s."""

    offset: float
    dark_variance: float
    gain: float

    def variance(self, light: Tensor) -> Tensor:
        return light.relu().mul_(self.gain).add_(self.dark_variance)

    def deviation(self, light: float) -> float:
        return math.sqrt(self.dark_variance + self.gain * max(light, 0))

    def in_units_of(self, unit: float) -> "Camera":
        return Camera(self.offset / unit, self.dark_variance / unit**2, self.gain / unit)


def sample_of(volume: Tensor) -> Tensor:
    """Some of the planes, or of a large picture some bands of rows."""
    planes = volume[:: math.ceil(volume.numel() / _SAMPLE_VOXELS)]
    bands = planes.split(_SMALLEST_PLANE**2, 1)
    return torch.cat(bands[:: max(planes.numel() // _SAMPLE_VOXELS, 1)], 1).cpu()


def measured_camera(planes: Tensor, noise: float | None, offset: float | None, excess: float = 1.0) -> Camera:
    """NaN marks the samples to leave out. A given `noise` is the deviation of every voxel.

    The variance that counts is `excess` times that of the finest detail.
    """
    window = [min(side, _WINDOW) for side in planes.shape]
    darkest, usual = _dark_and_usual_level(planes, window)
    span = max(float(planes.nan_to_num(darkest).max()) - darkest, 1e-6 * abs(darkest), 1e-12)
    least_gain = span / _MOST_PHOTONS
    variance = (noise or 0.0) ** 2
    gain = 0.0
    if noise is None and min(planes.shape[1:]) >= _SMALLEST_PLANE:
        variance, gain = (excess * part for part in _fitted_noise(planes - darkest, least_gain))
    if offset is None and _counts_from_zero(planes):
        offset = 0.0
    if offset is None:
        ground = min(darkest + _NOISE_DEPTH * math.sqrt(variance / math.prod(window)), usual)
        # A level background is the offset. The more the darker half varies, the more of it is blurred light instead.
        # Zero is a floor, unless the ground is below it: a sky has then been taken off, and must not be cut off too.
        offset = max(ground - _HAZE * (usual - ground), min(_ROOM_BELOW * ground, 0.0))
        if gain > 0:  # no more photons can have arrived there than the noise shows
            offset = max(offset, darkest - variance / gain)
    gain = max(gain, least_gain)
    # Where hardly a photon arrives, a voxel is still as uncertain as one photon, or as the mean if that is less.
    least_variance = gain * min(gain, max(float(planes.nanmean()) - offset, 0))
    dark_variance = max(variance - gain * (darkest - offset), least_variance, least_gain**2)
    return Camera(offset, dark_variance, max(gain, _LEAST_PHOTON_NOISE * dark_variance / span))


def _counts_from_zero(planes: Tensor) -> bool:
    """Whether many samples have no photon at all, and none has less."""
    return not (planes < 0).any() and bool((planes == 0).sum() > _LEAST_EMPTY * (~planes.isnan()).sum())


def _dark_and_usual_level(planes: Tensor, window: list[int]) -> tuple[float, float]:
    means = avg_pool3d(planes[None], window).flatten()
    if means.isnan().all():
        means = planes.flatten()
    means = means[~means.isnan()].sort()[0]
    return float(means[int(_DARKEST_SHARE * len(means))]), float(means[len(means) // 2])


def _fitted_noise(light: Tensor, least_gain: float) -> tuple[float, float]:
    """The variance where `light` is zero, and its slope. Second differences take out a blurred scene."""
    detail = light.diff(n=2, dim=1).diff(n=2, dim=2).flatten() / 6  # the mask's norm
    is_known = ~detail.isnan()
    if is_known.sum() < _SMALLEST_PLANE:
        return 0.0, 0.0
    levels, order = avg_pool2d(light, 3, 1).flatten()[is_known].sort()
    squares = detail[is_known][order].double().square()
    # Each bin has half the voxels of the one before, since few voxels are bright.
    cuts = [len(levels) - len(levels) // 2**i for i in range(1, _BINS) if len(levels) // 2**i > _FEWEST_PER_BIN]
    cuts = [len(levels) // 8, len(levels) // 4, *cuts]
    means = [torch.stack([part.mean() for part in values.tensor_split(cuts)]) for values in (levels.double(), squares)]
    return _fitted_line(means[0].relu(), means[1] + least_gain * (means[0].relu() + least_gain))


def _fitted_line(levels: Tensor, variances: Tensor) -> tuple[float, float]:
    """The intercept and the slope, both nonnegative, with the least relative errors."""
    from scipy.optimize import nnls

    unit = float(levels.max()) or 1.0
    columns = torch.stack([torch.ones_like(levels), levels / unit], 1) * (variances.min() / variances)[:, None]
    intercept, slope = nnls(columns.numpy(), torch.ones_like(levels).numpy())[0] * float(variances.min())
    return max(float(intercept), float(variances.min()) / 2), float(slope / unit)
