"""A picture as the application holds it: colour values on the model's scale, and all that the output must keep."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..errors import FileError

PIXEL_LIMIT = 200_000_000  # of one page
TOTAL_LIMIT = 320_000_000  # of all pages and bands: three channels of 1,024 x 1,024 x 100 fit
_COLOUR_BANDS = 4  # up to so many bands are one picture
_HEADROOM = 8.0
_HIGH_BASE = 16  # deep data whose level is so many times their spread sit on a base
_TIES = 8  # more samples than this at the maximum mean that the sensor clipped there


class Layout(NamedTuple):
    """How a file's pages are arranged. It is empty if they are unrelated."""

    axes: str = ""  # tifffile's letters: T for time, Z for depth, C for channels, R for FITS units, Q if unsaid
    shape: tuple[int, ...] = ()
    spacing: tuple[float, float, float] | None = None  # a voxel's sides, along Z, Y and X
    is_shaped: bool = False  # whether only a description of tifffile's kind can keep the axes
    is_in_microns: bool = False  # whether the spacing is, or else in no known unit
    order: tuple[int, ...] = ()  # the number of each plane's page, unless they follow each other
    pixel_angles: tuple[float, float] | None = None  # a pixel's sides on the sky, along Y and X, in arcseconds

    def pages(self) -> np.ndarray:
        """The pages' numbers, along the axes."""
        return np.array(self.order or range(math.prod(self.shape))).reshape(self.shape)


_NO_LAYOUT = Layout()


class FitsUnit(NamedTuple):
    """A picture's place in its FITS file."""

    number: int
    pages: tuple[int, ...]  # the unit's shape, without its rows and columns
    others: tuple[bytes | None, ...]  # each unit of the file as it is stored, or None for one that is restored
    has_others: bool  # beside an empty primary one


@dataclass(frozen=True)
class Picture:
    """`values` is float32 (C, H, W). A stored sample is `black + values * (white - black)`."""

    values: np.ndarray
    alpha: np.ndarray | None  # (H, W), as stored
    dtype: np.dtype
    bits: int
    black: float
    white: float
    is_tiff: bool = False
    is_cmyk: bool = False
    profile: bytes | None = None
    colour_chunks: tuple[bytes, ...] = ()  # PNG's other ways to state a colour space
    dpi: tuple[float, float] | None = None
    exif: bytes | None = None  # of the upright picture
    is_rgb: bool = False  # whether the first three of more than three bands are red, green and blue
    description: str | None = None  # ImageJ's or OME's account of the pages, with their pixel size
    resolution: tuple[Any, Any, int] | None = None  # a TIFF's, with its unit
    tags: tuple[tuple[Any, ...], ...] = ()  # GeoTIFF's and ImageJ's, as tifffile writes them
    fits_headers: tuple[str, ...] = ()  # the primary one, and that of the picture if it is in an extension
    fits_unit: FitsUnit | None = None
    fields: tuple[tuple[str, Any], ...] = ()  # of tifffile's description, such as a calibration
    blank: np.ndarray | None = None  # (C, H, W): the samples that are NaN or infinite. `values` is dark there
    layout: Layout = _NO_LAYOUT
    remarks: tuple[str, ...] = ()  # what the file holds that no result can keep

    @property
    def suffix(self) -> str:
        if self.fits_unit and self.fits_unit.has_others:  # nothing else can hold them
            return "fits"
        return "tif" if self.is_tiff else "png"

    @property
    def fits_header(self) -> str:
        return "\n".join(self.fits_headers)

    @property
    def largest_sample(self) -> float:
        if self.dtype.kind == "f":
            return float(np.finfo(self.dtype).max)
        return 2**self.bits - 1 if self.dtype.kind == "u" else np.iinfo(self.dtype).max

    @property
    def top(self) -> float:
        """The largest value that the file can store."""
        return (self.largest_sample - self.black) / (self.white - self.black)

    def as_floats(self) -> "Picture":
        """The same numbers, in a type that neither rounds them nor cuts them off."""
        if self.dtype.kind == "f" and self.bits >= 32:
            return self
        opaque = 1 if self.dtype.kind == "f" else 2**self.bits - 1
        alpha = None if self.alpha is None else (self.alpha / opaque).astype(np.float32)
        return replace(self, dtype=np.dtype(np.float32), bits=32, alpha=alpha)

    def headroom(self) -> float:
        """How many times white a restored peak may be. Where white is only a guess, it must not cut peaks off."""
        high = self.values.max()
        if (self.white == 1 and high <= 1) or np.count_nonzero(self.values == high) > _TIES:
            return 1.0
        return min(_HEADROOM, self.top)

    def samples(self, values: np.ndarray) -> np.ndarray:
        """Values as the file stores them: (H, W, C), with the alpha channel last."""
        planes = []
        for band, plane in enumerate(values):
            stored = plane.astype(np.float64 if self.dtype.itemsize > 2 else np.float32) * (self.white - self.black)
            stored += self.black
            if self.dtype.kind != "f":
                stored = stored.round().clip(np.iinfo(self.dtype).min, self.largest_sample)
            if self.blank is not None:
                stored[self.blank[band]] = np.nan
            planes.append(stored.astype(self.dtype))
        return np.stack(planes + ([] if self.alpha is None else [self.alpha]), -1)


def from_samples(
    samples: np.ndarray, has_alpha: bool, bits: int | None = None, stack: np.ndarray | None = None, **kept: Any
) -> Picture:
    """A picture from stored samples of shape (H, W) or (H, W, C). The pages of a `stack` share one scale."""
    if samples.dtype == bool:
        samples = samples.astype(np.uint8)
        bits = 1
    if samples.dtype.kind not in "uif":
        raise FileError(f"its samples are of type {samples.dtype}, which is no brightness")
    samples = np.atleast_3d(samples).astype(samples.dtype.newbyteorder("="), copy=False)
    bits = bits or 8 * samples.dtype.itemsize
    colour, alpha = (samples[..., :-1], samples[..., -1].copy()) if has_alpha else (samples, None)
    low, high = finite_range([colour if stack is None or has_alpha else stack])
    blank = None
    if colour.dtype.kind == "f" and not np.isfinite(colour).all():
        blank = np.moveaxis(~np.isfinite(colour), -1, 0)
        colour = np.where(np.isfinite(colour), colour, min(max(low, 0), high))
    black, white = _scale(samples.dtype, bits, low, high, low < 0 and _is_truly_negative(colour))
    values = np.empty((colour.shape[2], *colour.shape[:2]), np.float32)
    for channel, plane in enumerate(values):
        np.divide(
            np.subtract(colour[..., channel], black, dtype=np.float64), white - black, out=plane, casting="unsafe"
        )
    return Picture(values, alpha, samples.dtype, bits, black, white, blank=blank, **kept)


def finite_range(arrays: Iterable[np.ndarray]) -> tuple[float, float]:
    numbers = (array[np.isfinite(array)] if array.dtype.kind == "f" else array for array in arrays)
    ends = [float(end) for array in numbers if array.size for end in (array.min(), array.max())]
    if not ends:
        raise FileError("all its pixels are NaN or infinite")
    return min(ends), max(ends)


def _scale(dtype: np.dtype, bits: int, low: float, high: float, is_negative: bool) -> tuple[float, float]:
    """The stored values of black and white.

    Deep data often fill only part of their type: 12 bits in 16, or floats of any size. Their white is then the end of
    the range that they use, so that noise levels and scores mean what they do for other pictures.
    """
    spread = high - low
    if bits > 8 and 0 < _HIGH_BASE * spread < max(high, -low):
        return low - spread, high + spread
    is_usual = dtype.kind == "f" and low >= -0.5 and 0.1 <= high <= 1.5  # the usual scale, give or take noise
    if is_negative:  # a restored dip goes deeper than any blurred one
        black = low - spread / 2
        return black, (high if spread and not is_usual else black + 1)
    if dtype.kind == "f":
        return 0.0, (1.0 if is_usual or high <= 0 else high)
    if bits <= 8 and dtype.kind == "u":
        return 0.0, 2.0**bits - 1
    return 0.0, min(2.0 ** max(int(max(high, 0)).bit_length(), 8) - 1, float(np.iinfo(dtype).max))


def _is_truly_negative(colour: np.ndarray) -> bool:
    """Whether the scene goes below zero, and not only its noise."""
    from scipy import ndimage

    values = colour.astype(np.float32)
    noise = np.median(np.abs(np.diff(values, axis=1))) if values.shape[1] > 1 else 0
    return bool(ndimage.uniform_filter(values, (5, 5, 1)).min() < -1.5 * noise - 0.005 * np.ptp(values))


def check_size(width: int, height: int, pages: int = 1, bands: int = 1) -> None:
    """Called on a header, before any memory is taken."""
    size = f"{width} x {height} pixels"
    if width * height > PIXEL_LIMIT:
        raise FileError(f"{size} is above the limit of {PIXEL_LIMIT // 10**6} megapixels")
    counted_bands = 1 if bands <= _COLOUR_BANDS else bands
    if width * height * pages * counted_bands > TOTAL_LIMIT:
        if counted_bands > 1:
            size += f" of {bands} bands"
        if pages > 1:
            size += f" on {pages} pages"
        raise FileError(f"{size} is above the limit of {TOTAL_LIMIT // 10**6} megapixels in all")


def widened(samples: np.ndarray, top: int) -> np.ndarray:
    """Samples that run to `top`, over the whole range of 16 bits."""
    return (samples.astype(np.float32) * np.float32(65535 / top)).round().clip(0, 65535).astype(np.uint16)
