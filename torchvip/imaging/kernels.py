"""Blur kernels. Each is symmetric about its centre, and has sum one."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._core import check_number, check_whole

__all__ = ["box", "disk", "gaussian", "motion", "widefield"]

_AXIAL_REACH = 3  # times the distance of the first dark point on the axis
_LATERAL_REACH = 7  # times the radius of the first dark ring
_WIDEST_RATIO = 100  # between the wavelength and a pixel: beyond it, one is in nanometres and the other in microns


def _offsets(reach: int) -> Tensor:
    return torch.arange(-reach, reach + 1, dtype=torch.float64, device="cpu")


def _finished(weights: Tensor, dtype: torch.dtype | None, device: torch.device | str | None) -> Tensor:
    return (weights / weights.sum()).to(dtype or torch.get_default_dtype()).to(device or torch.get_default_device())


def gaussian(sigma: float, *, dtype: torch.dtype | None = None, device: torch.device | str | None = None) -> Tensor:
    """exp(-r^2 / (2 sigma^2)), cut off at four sigma as in SciPy.

    >>> gaussian(1.5).shape
    torch.Size([13, 13])
    """
    check_number("sigma", sigma, "(0, inf)")
    line = torch.exp(-((_offsets(int(4 * sigma + 0.5)) / sigma) ** 2) / 2)
    return _finished(torch.outer(line, line), dtype, device)


def box(size: int, *, dtype: torch.dtype | None = None, device: torch.device | str | None = None) -> Tensor:
    """The mean over a square. An even square is centred too, and so covers half of its outermost pixels.

    >>> (16 * box(2)).tolist()
    [[1.0, 2.0, 1.0], [2.0, 4.0, 2.0], [1.0, 2.0, 1.0]]
    """
    check_whole("size", size, 1)
    line = ((size + 1) / 2 - _offsets(size // 2).abs()).clamp_max(1)
    return _finished(torch.outer(line, line), dtype, device)


def disk(radius: float, *, dtype: torch.dtype | None = None, device: torch.device | str | None = None) -> Tensor:
    """The mean over a disk with a one-pixel soft rim: a lens out of focus.

    >>> disk(3).shape
    torch.Size([7, 7])
    """
    check_number("radius", radius, "(0, inf)")
    line = _offsets(math.ceil(radius - 0.5))
    return _finished((radius + 0.5 - torch.hypot(line[:, None], line)).clamp(0, 1), dtype, device)


def motion(
    length: float, angle: float = 0, *, dtype: torch.dtype | None = None, device: torch.device | str | None = None
) -> Tensor:
    """The mean along a straight path of `length` pixels, at `angle` degrees counter-clockwise from the horizontal.

    >>> (3 * motion(3)).round().tolist()
    [[0.0, 0.0, 0.0], [1.0, 1.0, 1.0], [0.0, 0.0, 0.0]]
    """
    check_number("length", length, "(0, inf)")
    check_number("angle", angle, "(-inf, inf)")
    half = max(length - 1, 0) / 2
    cosine = math.cos(math.radians(angle))
    sine = math.sin(math.radians(angle))
    line = _offsets(math.ceil(half * max(abs(cosine), abs(sine)) - 1e-9))
    right = line
    up = -line[:, None]
    beyond = ((right * cosine + up * sine).abs() - half).relu()
    across = up * cosine - right * sine
    return _finished((1 - torch.hypot(beyond, across)).relu(), dtype, device)


def widefield(
    aperture: float,
    wavelength: float,
    index: float,
    spacing: Sequence[float],
    *,
    shape: Sequence[int] | None = None,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> Tensor:
    """The PSF (Z, H, W) of a widefield microscope, by scalar diffraction (Born and Wolf, section 8.8):

        |integral from 0 to aperture of J0(k s r) exp(i k z sqrt(index^2 - s^2)) s ds|^2,    k = 2 pi / wavelength

    It assumes no aberration, so a specimen of the same index as the immersion. It is sampled at the voxels' centres.

    Args:
        aperture: The objective's numerical aperture.
        wavelength: Of the emitted light, in vacuum, and in the unit of `spacing`.
        index: The refractive index of the immersion medium.
        spacing: A voxel's sides along Z, H and W.
        shape: By default it reaches three times the axial resolution, and seven Airy radii.

    >>> widefield(1.4, 0.52, 1.515, (0.2, 0.1, 0.1)).shape
    torch.Size([25, 33, 33])
    """
    from scipy.special import j0, roots_legendre

    _check_optics(aperture, wavelength, index, spacing, shape)
    if shape is None:
        lateral = _LATERAL_REACH * 0.61 * wavelength / aperture
        reaches = (_AXIAL_REACH * 2 * index * wavelength / aperture**2, lateral, lateral)
        shape = [2 * max(round(reach / side), 1) + 1 for reach, side in zip(reaches, spacing, strict=True)]
    z, y, x = (step * _offsets(side // 2)[:side] for side, step in zip(shape, spacing, strict=True))
    radii, places = torch.hypot(y[:, None], x).unique(return_inverse=True)
    k = 2 * math.pi / wavelength
    # The integrand turns by up to so many radians, and one node for each is ample.
    phase = k * float(aperture * radii.max() + (index - math.sqrt(index**2 - aperture**2)) * z.abs().max())
    nodes, weights = map(torch.from_numpy, roots_legendre(32 + int(phase)))
    s = aperture * (nodes + 1) / 2
    pupil = weights * s * torch.exp(1j * k * z[:, None] * (index**2 - s**2).sqrt())
    field = pupil @ torch.from_numpy(j0((k * s[:, None] * radii).numpy())).to(pupil.dtype)
    return _finished(field.abs().square()[:, places], dtype, device)


def _check_optics(
    aperture: float, wavelength: float, index: float, spacing: Sequence[float], shape: Sequence[int] | None
) -> None:
    for name, value in (("aperture", aperture), ("wavelength", wavelength), ("index", index)):
        check_number(name, value, "(0, inf)")
    if aperture >= index:
        raise ValueError(f"the aperture ({aperture:g}) must be below the immersion's refractive index ({index:g})")
    if len(spacing) != 3 or (shape is not None and len(shape) != 3):
        raise ValueError("spacing and shape must each be three numbers, for Z, H and W")
    for side in spacing:
        check_number("spacing", side, "(0, inf)")
    for side in shape or ():
        check_whole("shape", side, 1)
    if not 1 / _WIDEST_RATIO < wavelength / spacing[-1] < _WIDEST_RATIO:
        raise ValueError(f"the wavelength ({wavelength:g}) and a pixel ({spacing[-1]:g}) must be in one unit")
