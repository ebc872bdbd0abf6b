"""The blur that --blur names."""

import functools
import math
import sys
from pathlib import Path

import torch
from torch import Tensor

from torchvip.imaging import VaryingBlur, kernels, normalised_kernel

from .errors import FileError, UsageError, printable
from .files.kernels import read_kernel
from .files.varying import is_varying_blur, read_varying_blur
from .options import Options

# No kernel of a kind has fewer pixels along a side than its size times this, less two.
_SIDE_PER_SIZE = {"gaussian": 8, "disk": 2, "box": 1, "motion": math.sqrt(0.5)}


class GivenBlur:
    """A file is read at once. A formula's kernel is built only for a picture that it fits."""

    def __init__(self, options: Options) -> None:
        self._blur = options.blur
        self._from_file: Tensor | VaryingBlur | None = None
        if self._blur and self._blur.kind == "file":
            self._from_file = _read(self._blur.text, options.blur_as_is)
        is_psf = isinstance(self._from_file, Tensor) and self._from_file.ndim == 3
        self.psf = self._from_file if is_psf and isinstance(self._from_file, Tensor) else None
        if (is_psf or isinstance(self._from_file, VaryingBlur)) and not options.restore:
            kind = "a PSF of several pages" if is_psf else "a varying blur"
            raise UsageError(f"{kind} can only be taken out of a picture: give --restore")
        _check_stack_options(options, is_psf)

    def for_picture(self, image: Tensor) -> Tensor | VaryingBlur | None:
        """None if the blur is to be estimated. ValueError if it is larger than the picture."""
        if self._blur is None or self.psf is not None or isinstance(self._from_file, VaryingBlur):
            return self._from_file
        height, width = image.shape[1:]
        if self._blur.numbers and _SIDE_PER_SIZE[self._blur.kind] * self._blur.numbers[0] - 2 > min(height, width):
            raise ValueError(f"the kernel of {self._blur.text} is larger than the picture ({width} x {height})")
        kernel = self._by_formula if self._from_file is None else self._from_file
        normalised_kernel(kernel, image)
        return kernel

    @functools.cached_property
    def _by_formula(self) -> Tensor:
        assert self._blur
        return torch.ones(1, 1) if self._blur.kind == "none" else getattr(kernels, self._blur.kind)(*self._blur.numbers)


def _read(name: str, as_is: bool) -> Tensor | VaryingBlur:
    try:
        if is_varying_blur(Path(name)):
            return read_varying_blur(Path(name))
        weights, notes = read_kernel(Path(name), as_is)
    except FileError as error:
        raise UsageError(f"--blur {name}: {error}") from None
    if notes:
        print(printable(f"--blur {name}: assuming that {'; and that '.join(notes)}"), file=sys.stderr)
    return torch.from_numpy(weights)


def _check_stack_options(options: Options, is_psf: bool) -> None:
    if not is_psf:
        if options.voxel or options.offset is not None:
            raise UsageError("--voxel and --offset are for a z-stack: give --blur a PSF of several pages")
        return
    flat_only = {
        "--prior": options.prior != "learned",
        "--boundary": options.boundary != "open",
        "--linear": options.linear,
        "--gamma": options.gamma not in (None, 1),
        "--method": options.method != ["auto"],
        "--compile": options.compile,
    }
    for flag, is_given in flat_only.items():
        if is_given:
            raise UsageError(f"{flag} is for flat pictures, but the PSF has several pages")
