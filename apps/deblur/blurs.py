"""The blur that --blur names."""

import functools
import math
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvip.imaging import VaryingBlur, kernels, normalised_kernel

from .errors import FileError, UsageError, printable
from .files.curve import gamma_beside
from .files.kernels import KernelFile, read_kernel
from .files.picture import Layout, Picture
from .files.psf import centred, is_on_its_voxel, offset_of, on_grid, over_pixels, upside_down
from .files.varying import is_varying_blur, read_varying_blur
from .options import Options

# No kernel of a kind has fewer pixels along a side than its size times this, less two.
_SIDE_PER_SIZE = {"gaussian": 8, "disk": 2, "box": 1, "motion": math.sqrt(0.5)}
_WORTH_SAYING = 0.25  # voxels by which a PSF is off centre
_WIDEST_RESAMPLING = 30  # between two voxels' sides: beyond it, one of the files has a wrong unit


class Fitted(NamedTuple):
    """A known blur on one picture's grid."""

    channels: list[Tensor]  # each (H, W) or (Z, H, W). One serves all channels
    notes: tuple[str, ...] = ()


class _Channels(NamedTuple):
    """A kernel file on its way there."""

    weights: list[np.ndarray]
    notes: tuple[str, ...] = ()


class GivenBlur:
    """A file is read at once. A formula's kernel is built only for a picture that it fits."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self._blur = options.blur
        self._file: KernelFile | VaryingBlur | None = None
        self.gamma: float | None = None  # under which a saved blur was estimated
        if self._blur and self._blur.kind == "file":
            try:
                self._file = _read(self._blur.text, options.blur_as_is)
                if options.restore and not (options.gamma or options.linear):
                    self.gamma = gamma_beside(Path(self._blur.text))
            except FileError as error:
                raise UsageError(f"--blur {self._blur.text}: {error}") from None
        self._is_optics = self._blur is not None and self._blur.kind == "widefield"
        self.is_psf = self._is_optics or (isinstance(self._file, KernelFile) and self._file.channels[0].ndim == 3)
        self.is_kernel = self._blur is not None and not isinstance(self._file, VaryingBlur)
        self.is_estimate = not self.is_kernel or (isinstance(self._file, KernelFile) and self._file.is_estimate)
        if (self.is_psf or isinstance(self._file, VaryingBlur)) and not options.restore:
            kind = "a microscope's PSF" if self.is_psf else "a varying blur"
            raise UsageError(f"{kind} can only be taken out of a picture: give --restore")

    def for_picture(self, picture: Picture) -> Tensor | VaryingBlur | None:
        """Of a flat blur. None if it is to be estimated. ValueError if it is larger than the picture."""
        if isinstance(self._file, VaryingBlur):
            return self._file
        if self._blur is None:
            return None
        (kernel,) = self.fitted(picture).channels
        normalised_kernel(kernel, torch.from_numpy(picture.values))
        return kernel

    def fitted(self, picture: Picture, is_counted: bool = False) -> Fitted:
        """Of a blur that is given, and the same for the whole frame."""
        assert self._blur
        layout = picture.layout
        if self._options.voxel:
            z, y, x = self._options.voxel
            layout = layout._replace(spacing=(z, y, x), is_in_microns=self._is_optics)
        if isinstance(self._file, KernelFile):
            channels = self._file.channels
            if picture.fits_headers and not self._file.is_upright:
                channels = [upside_down(weights) for weights in channels]
            reading = _Channels(channels)
            # Positions are measured on an instrument's pictures. A photograph's kernel may be a shake, with no centre.
            if self._options.restore and (is_counted or picture.fits_headers) and not self.is_estimate:
                stays = self._options.blur_as_is or all(map(is_on_its_voxel, channels))
                reading = _as_it_lies(reading) if stays else _centred(reading)
            if not self._options.blur_as_is:
                reading = _resampled(reading, self._file.layout, layout)
            return Fitted([torch.from_numpy(np.ascontiguousarray(one)) for one in reading.weights], reading.notes)
        if self._is_optics:
            return Fitted([_widefield(self._blur.numbers, layout)])
        height, width = picture.values.shape[1:]
        if self._blur.numbers and _SIDE_PER_SIZE[self._blur.kind] * self._blur.numbers[0] - 2 > min(height, width):
            raise ValueError(f"the kernel of {self._blur.text} is larger than the picture ({width} x {height})")
        return Fitted([self._by_formula])

    @functools.cached_property
    def _by_formula(self) -> Tensor:
        assert self._blur
        return torch.ones(1, 1) if self._blur.kind == "none" else getattr(kernels, self._blur.kind)(*self._blur.numbers)


def _read(name: str, as_is: bool) -> KernelFile | VaryingBlur:
    if Path(name).is_file() and is_varying_blur(Path(name)):
        return read_varying_blur(Path(name))
    file = read_kernel(Path(name), as_is)
    if file.notes:
        print(printable(f"--blur {name}: assuming that {'; and that '.join(file.notes)}"), file=sys.stderr)
    return file


def _widefield(numbers: tuple[float, ...], layout: Layout) -> Tensor:
    """For a picture without depth, the plane in focus."""
    if not (layout.spacing and layout.is_in_microns):
        raise FileError("--blur widefield needs the voxel's sides, which the file does not state: give --voxel")
    aperture, nanometres, index = numbers
    psf = kernels.widefield(aperture, nanometres / 1000, index, layout.spacing)
    return psf if layout.axes.strip("TC") else psf[len(psf) // 2]


def _offset_in_words(weights: np.ndarray, sign: int) -> str | None:
    offset = offset_of(weights)
    if np.abs(offset).max() < _WORTH_SAYING:
        return None
    steps = ", ".join(f"{round(sign * step, 1) + 0:g}" for step in offset)
    return f"({steps}) along {', '.join('ZYX'[-weights.ndim :])}"


def _centred(given: _Channels) -> _Channels:
    offset = _offset_in_words(given.weights[0], 1)
    notes = (f"the PSF was centred on its core, which is off by {offset}; --blur-as-is leaves it there",)
    return _Channels([centred(weights) for weights in given.weights], notes if offset else ())


def _as_it_lies(given: _Channels) -> _Channels:
    movement = _offset_in_words(given.weights[0], -1)
    return given._replace(notes=(f"the PSF is off centre, so the result moves by {movement}",) if movement else ())


def _resampled(given: _Channels, own: Layout, wanted: Layout) -> _Channels:
    steps = _steps(own, wanted, given.weights[0].ndim)
    if steps is None:
        return given
    gathered = [over_pixels(one, steps) if own.pixel_angles else one for one in given.weights]
    resampled = [weights for one in gathered if (weights := on_grid(one, steps)) is not None]
    if not resampled:
        return given
    factors = " x ".join(f"{step:.3g}" for step in steps)
    note = f"the PSF was resampled to the picture's voxels, which are {factors} of its own"
    return _Channels(resampled, (*given.notes, note))


def _steps(own: Layout, wanted: Layout, axes: int) -> list[float] | None:
    """The picture's voxel in those of the PSF. Unless both have a known unit, their pixels are taken to be as wide."""
    if own.pixel_angles and wanted.pixel_angles:
        own_sides, sides = ((1.0, *one)[-axes:] for one in (own.pixel_angles, wanted.pixel_angles))
        steps = np.divide(sides, own_sides)
    elif own.spacing and wanted.spacing:
        own_sides, sides = (one[-axes:] for one in (own.spacing, wanted.spacing))
        steps = np.divide(sides, own_sides)
        if not (own.is_in_microns and wanted.is_in_microns):
            steps = steps / steps[-1]
    else:
        return None
    if not 1 / _WIDEST_RESAMPLING < steps.min() <= steps.max() < _WIDEST_RESAMPLING:
        words = [" x ".join(f"{side:.3g}" for side in one) for one in (sides, own_sides)]
        raise FileError(f"its voxel is {words[0]}, but the PSF's is {words[1]}; --blur-as-is takes them to be equal")
    return steps.tolist()
