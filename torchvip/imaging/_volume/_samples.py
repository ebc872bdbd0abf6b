"""Finds the samples that are no measurements of the light."""

import enum
import math

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, pad

from ._camera import Camera, measured_camera, sample_of
from ._correlation import noise_excess
from ._filters import locally_averaged

_LEAST_SURPRISE = 6.0  # deviations: noise alone gets there in one voxel of a billion
_PSF_CORE = 0.1  # of its peak: fainter entries of a measured PSF are too noisy to compare with their neighbours
_PSF_DOUBT = 1.5  # the true PSF may be so much more peaked than the given one
_LEAST_APART = 0.5  # of the samples that are not zero: beside padding, more touch no zero
_LEAST_NEGATIVE = 0.02  # of the samples, if the sky is taken off
_MOST_SCATTERED = 0.002  # of the samples are then zero by chance
_LEAST_PILE = 4  # times as many samples at the highest value as at the next


class Kind(enum.IntEnum):
    MEASURED = 0
    BLANK = 1  # NaN, infinite or masked
    ZERO = 2  # padding, such as deskewing leaves
    HOT = 3
    SATURATED = 4


def kinds_of(volume: Tensor, psf: Tensor, mask: Tensor | None, noise: float | None, offset: float | None) -> Tensor:
    """A `Kind` for each voxel. It works plane by plane, to take little memory."""
    kinds = torch.zeros_like(volume, dtype=torch.uint8)
    for plane, own in zip(volume, kinds, strict=True):
        own[~plane.isfinite()] = Kind.BLANK
    if mask is not None:
        kinds.masked_fill_(~mask, Kind.BLANK)
    if (kinds == Kind.BLANK).all():
        raise ValueError("every sample is NaN, infinite or masked")
    if _are_zeros_padding(measurements(volume, kinds), noise):
        kinds.masked_fill_((volume == 0) & (kinds == Kind.MEASURED), Kind.ZERO)

    sample = measurements(volume, kinds)
    camera = measured_camera(sample, noise, offset, noise_excess(sample, psf))
    sharpness = _sharpness(psf)
    for plane, own in zip(volume, kinds, strict=True):
        light = torch.where(own == Kind.MEASURED, plane - camera.offset, math.nan)
        own[_is_hot(light, camera, sharpness)] = Kind.HOT
    ceiling = _ceiling(volume, kinds)
    if ceiling is not None:
        kinds.masked_fill_((volume == ceiling) & (kinds == Kind.MEASURED), Kind.SATURATED)
    return kinds


def counted(kinds: Tensor) -> dict[str, int]:
    counts = torch.stack([plane.flatten().bincount(minlength=len(Kind)) for plane in kinds]).sum(0).tolist()
    return {kind.name.lower(): counts[kind] for kind in Kind if kind is not Kind.MEASURED and counts[kind]}


def measurements(volume: Tensor, kinds: Tensor) -> Tensor:
    """A sample of the volume, with NaN for what is no measurement."""
    is_measured = with_rims(sample_of(kinds)) == Kind.MEASURED
    if not is_measured.any():  # they all lie in a small part
        plane = int((kinds == Kind.MEASURED).flatten(1).sum(1).argmax())
        return torch.where(kinds[plane] == Kind.MEASURED, volume[plane], math.nan)[None].cpu()
    return torch.where(is_measured, sample_of(volume), math.nan)


def with_rims(kinds: Tensor) -> Tensor:
    """Padding with the samples next to it, which interpolation has mixed with zeros."""
    is_zero = kinds == Kind.ZERO
    if not is_zero.any():
        return kinds
    return kinds.masked_fill(_grown(is_zero) & (kinds != Kind.BLANK), Kind.ZERO)


def _grown(flags: Tensor) -> Tensor:
    return max_pool2d(flags.float(), 3, 1, 1) > 0


def _are_zeros_padding(planes: Tensor, noise: float | None) -> bool:
    """They are only if they cannot be measurements.

    Either the other samples stand on an offset, from which neither noise nor a darker part could reach zero. Or the
    sky is taken off, so that noise lies on both sides of zero, and leaves hardly a pixel exactly there.
    """
    is_zero = planes == 0
    if not is_zero.any():
        return False
    others = planes.masked_fill(_grown(is_zero), math.nan)
    values = others[~others.isnan()].sort()[0]
    if len(values) <= _LEAST_APART * int((~is_zero & ~planes.isnan()).sum()):  # as among single photons
        return False
    if (values < 0).float().mean() > _LEAST_NEGATIVE:
        in_areas = _grown(~_grown(~is_zero))
        return bool(in_areas.any()) and int((is_zero & ~in_areas).sum()) <= _MOST_SCATTERED * len(values)
    lowest, low = (float(values[int(share * len(values))]) for share in (0.01, 0.16))
    camera = measured_camera(others, noise, lowest)
    return lowest > max(_LEAST_SURPRISE * camera.deviation(0), low - lowest)


def _neighbours(planes: Tensor) -> Tensor:
    """The mean of the four in the same plane. Beyond the frame they are mirrored."""
    padded = pad(planes[None], (1, 1, 1, 1), mode="reflect")[0]
    return (padded[..., :-2, 1:-1] + padded[..., 2:, 1:-1] + padded[..., 1:-1, :-2] + padded[..., 1:-1, 2:]) / 4


def _sharpness(psf: Tensor) -> float:
    """The most that a voxel's light can be, over its neighbours'. No scene is sharper than a point."""
    around = _neighbours(pad(psf, (1, 1, 1, 1)))[:, 1:-1, 1:-1]
    return _PSF_DOUBT * float((psf / around.relu())[psf >= _PSF_CORE * psf.max()].max())


def _is_hot(light: Tensor, camera: Camera, sharpness: float) -> Tensor:
    if min(light.shape) < 2 or math.isinf(sharpness):
        return torch.zeros_like(light, dtype=torch.bool)
    most = sharpness * _neighbours(light).relu_()
    # Both the voxel and the mean of its four neighbours are noisy.
    variance = camera.variance(light) + sharpness**2 / 4 * camera.variance(most / sharpness)
    return light > most + _LEAST_SURPRISE * variance.sqrt_()


def _ceiling(volume: Tensor, kinds: Tensor) -> float | None:
    """The highest value, if samples pile up there."""

    def highest_below(limit: float) -> tuple[float, int]:
        planes = zip(volume, kinds, strict=True)
        lower = (plane.where((own == Kind.MEASURED) & (plane < limit), -math.inf) for plane, own in planes)
        top = max(float(plane.max()) for plane in lower)
        return top, sum(int((plane == top).sum()) for plane in volume)

    top, pile = highest_below(math.inf)
    if pile < _LEAST_PILE:
        return None
    next_value, next_pile = highest_below(top)
    return top if next_value > -math.inf and pile >= _LEAST_PILE * next_pile else None


def with_guesses(light: Tensor, kinds: Tensor) -> Tensor:
    """The samples that say nothing get the mean of those around them, or else of all."""
    is_known = (kinds == Kind.MEASURED) | (kinds == Kind.SATURATED)
    if is_known.all():
        return light
    known = light.where(is_known, 0)
    shares = locally_averaged(is_known.to(light.dtype))
    guesses = torch.where(shares > 0, locally_averaged(known) / shares, known.sum() / is_known.sum().clamp_min(1))
    return light.where(is_known, guesses)
