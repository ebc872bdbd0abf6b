"""FITS files. They count rows from the bottom, so a picture is turned upright when read, and back when written."""

import io
import itertools
import math
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..errors import FileError
from .fits_cards import bayer_card, pixel_angles, science_units
from .instruments import optional
from .picture import FitsUnit, Layout, Picture, check_size, finite_range, from_samples

# These describe the input's numbers, not the result's.
_STALE_CARDS = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM")
_CONTROLS_AS_SPACES = bytes.maketrans(bytes([*range(32), 127]), b" " * 33)
_BLOCK = 2880  # bytes: an empty primary unit is one


def astropy_fits() -> Any:
    return optional("astropy.io.fits", "FITS", "'torchvip[fits]'")


def read_fits(path: Path) -> list[Picture]:
    """The planes of every science unit. Each unit has a scale of its own."""
    stored, legible = _units_as_bytes(path)
    with astropy_fits().open(io.BytesIO(b"".join(legible))) as units:
        numbers = science_units(units)
        shapes = [units[number].shape for number in numbers]
        layout = _layout(shapes)._replace(pixel_angles=pixel_angles(units[numbers[0]].header, units[0].header))
        others = tuple(None if number in numbers else part for number, part in enumerate(stored))
        has_others = len(units) > 1 + (numbers[0] > 0 and not units[0].shape)
        pictures = []
        for number, (*pages, height, width) in zip(numbers, shapes, strict=True):
            own = [units[place].header for place in sorted({0, number})]
            if pages != [3] and (pattern := next(filter(None, map(bayer_card, own)), None)):
                raise FileError(f"it is a Bayer mosaic ({pattern}), whose colours a blur would mix; debayer it first")
            kept = {
                "is_tiff": True,
                "fits_headers": tuple(header.tostring("\n", padding=False) for header in own),
                "fits_unit": FitsUnit(number, tuple(pages), others, has_others),
                "layout": layout,
            }
            cube = units[number].data.reshape(-1, height, width)[:, ::-1]
            extremes = np.array(finite_range(cube))
            pictures += [from_samples(page, False, None, extremes, **kept) for page in cube]
    return pictures


def _units_as_bytes(path: Path) -> tuple[list[bytes], list[bytes]]:
    """As they are stored, and with spaces for the tabs and other control characters that astropy refuses in a card."""
    stored = []
    legible = []
    with astropy_fits().open(path, memmap=False) as units:
        shapes = [unit.shape for unit in units if unit.is_image and len(unit.shape) >= 2]
        for *_, height, width in shapes:
            check_size(width, height, math.ceil(sum(map(math.prod, shapes)) / max(width * height, 1)))
        for place in [unit.fileinfo() for unit in units]:
            place["file"].seek(place["hdrLoc"])
            header = place["file"].read(place["datLoc"] - place["hdrLoc"])
            data = place["file"].read(place["datSpan"])
            stored.append(header + data)
            legible.append(header.translate(_CONTROLS_AS_SPACES) + data)
    return stored, legible


def _layout(shapes: list[tuple[int, ...]]) -> Layout:
    """Units of one shape are a further axis. The planes of unlike ones are unrelated."""
    if len(set(shapes)) > 1:
        return Layout()
    pages = shapes[0][:-2]
    units = (len(shapes),) if len(shapes) > 1 else ()
    return Layout("R" * len(units) + "Q" * len(pages), (*units, *pages), None, len(units) + len(pages) > 1)


def write_fits(file: BinaryIO, pages: list[tuple[np.ndarray, Picture]]) -> None:
    """Each page's samples, with the picture whose form they have. The input's other units are copied byte for byte."""
    first = pages[0][1]
    if first.fits_unit is None:
        numbers = first.layout.pages() if first.layout.axes else np.arange(len(pages)).squeeze()
        file.write(_unit([pages[number] for number in numbers.flat], numbers.shape, is_primary=True, is_extended=False))
        return
    parts = list(first.fits_unit.others)
    for unit, own in itertools.groupby(pages, lambda page: page[1].fits_unit):
        assert unit
        parts[unit.number] = _unit(list(own), unit.pages, is_primary=unit.number == 0, is_extended=len(parts) > 1)
    file.writelines(filter(None, parts))


def _unit(
    pages: list[tuple[np.ndarray, Picture]], shape: tuple[int, ...], is_primary: bool, is_extended: bool
) -> bytes:
    """Bands are an axis before the rows."""
    fits = astropy_fits()
    first = pages[0][1]
    if len({(samples.shape, samples.dtype) for samples, _ in pages}) > 1:
        raise FileError("a .fits file cannot hold pages of different kinds; give --format tif")
    bands = len(first.values)
    data = np.stack([np.moveaxis(samples[::-1, :, :bands], -1, 0) for samples, _ in pages])
    data = data.reshape(*shape, *data.shape[1 if bands > 1 else 2 :])
    if data.dtype == np.float16:
        data = data.astype(np.float32)

    header = fits.Header.fromstring(first.fits_headers[-1], sep="\n") if first.fits_headers else fits.Header()
    for card in _STALE_CARDS:
        header.remove(card, ignore_missing=True, remove_all=True)
    header.add_history("Written by torchvip-deblur")
    units = [fits.PrimaryHDU(data, header)] if is_primary else [fits.PrimaryHDU(), fits.ImageHDU(data, header)]
    if is_primary and is_extended:
        units[0].header.set("EXTEND", True, after=f"NAXIS{data.ndim}")
    buffer = io.BytesIO()
    fits.HDUList(units).writeto(buffer, output_verify="silentfix+ignore")
    return buffer.getvalue()[0 if is_primary else _BLOCK :]
