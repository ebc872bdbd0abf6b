"""A camera's offset and noise, as the stack itself shows them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, avg_pool3d, pad

_SAMPLE_VOXELS = 4_000_000  # enough for the fit, whatever the stack's size
_BINS = 16  # of brightness
_FEWEST_PER_BIN = 50
_DARKEST_SHARE = 0.002
_HAZE = 2.0  # times the darker half's range: how far below the darkest level the offset is put
_SMALLEST_PLANE = 8  # pixels along a side, to measure noise on
_LEAST_NOISE = 3e-4  # of the stack's range: no PSF is truer than this


class Camera(NamedTuple):
    """A voxel that receives the light s reads offset + s, with variance dark_variance + gain max(s - dark_light, 0)."""

    offset: float
    dark_light: float  # the light of the stack's darkest parts
    dark_variance: float
    gain: float

    def variance(self, light: Tensor) -> Tensor:
        return (light - self.dark_light).relu_().mul_(self.gain).add_(self.dark_variance)

    def deviation(self, light: float) -> float:
        return math.sqrt(self.dark_variance + self.gain * max(light - self.dark_light, 0))

    def in_units_of(self, unit: float) -> "Camera":
        return Camera(self.offset / unit, self.dark_light / unit, self.dark_variance / unit**2, self.gain / unit)


def locally_averaged(volume: Tensor) -> Tensor:
    """The mean over 3 x 3 x 3 voxels."""
    padded = pad(volume[None], (1,) * 6, mode="replicate")[0]
    for axis in range(3):
        padded = sum(padded.narrow(axis, start, volume.shape[axis]) for start in range(3))  # type: ignore[assignment]
    return padded.div_(27)


def measured_camera(volume: Tensor, noise: float | None, offset: float | None) -> Camera:
    """A given `noise` is the deviation of every voxel."""
    planes = volume[:: math.ceil(volume.numel() / _SAMPLE_VOXELS)].cpu()
    darkest, usual = _dark_and_usual_level(planes)
    least_variance = (_LEAST_NOISE * max(float(volume.max()) - darkest, 1e-6 * abs(darkest), 1e-12)) ** 2
    variance = (noise or 0.0) ** 2
    gain = 0.0
    if noise is None and min(planes.shape[1:]) >= _SMALLEST_PLANE:
        levels, variances = _variance_by_level(planes - darkest)
        variance, gain = _fitted_line(levels, variances + least_variance)
    if offset is None:
        # A level background is the offset. The more the darker half varies, the more of it is blurred light instead.
        offset = max(darkest - _HAZE * (usual - darkest), min(darkest, 0.0))
        if gain > 0:  # no more photons can have arrived there than the noise shows
            offset = max(offset, darkest - variance / gain)
    return Camera(offset, darkest - offset, max(variance, least_variance), gain)


def _dark_and_usual_level(planes: Tensor) -> tuple[float, float]:
    window = [min(side, 5) for side in planes.shape]
    means = avg_pool3d(planes[None], window).flatten().sort()[0]
    return float(means[int(_DARKEST_SHARE * len(means))]), float(means[len(means) // 2])


def _variance_by_level(light: Tensor) -> tuple[Tensor, Tensor]:
    """Second differences along both lateral axes take out a blurred scene, and leave its noise."""
    detail = light.diff(n=2, dim=1).diff(n=2, dim=2).flatten() / 6  # the mask's norm
    levels, order = avg_pool2d(light, 3, 1).flatten().sort()
    squares = detail[order].double().square()
    # Each bin has half the voxels of the one before, since few voxels are bright.
    cuts = [len(levels) - len(levels) // 2**i for i in range(1, _BINS) if len(levels) // 2**i > _FEWEST_PER_BIN]
    cuts = [len(levels) // 8, len(levels) // 4, *cuts]
    means = [torch.stack([part.mean() for part in values.tensor_split(cuts)]) for values in (levels.double(), squares)]
    return means[0].relu(), means[1]


def _fitted_line(levels: Tensor, variances: Tensor) -> tuple[float, float]:
    """The intercept and the slope, both nonnegative, with the least relative errors."""
    from scipy.optimize import nnls

    unit = float(levels.max()) or 1.0
    columns = torch.stack([torch.ones_like(levels), levels / unit], 1) * (variances.min() / variances)[:, None]
    intercept, slope = nnls(columns.numpy(), torch.ones_like(levels).numpy())[0] * float(variances.min())
    # Where hardly a photon arrives, a voxel is still as uncertain as one photon.
    return max(float(intercept), float(variances.min()) / 2, (slope / unit) ** 2 / 4), float(slope / unit)
