"""FITS files. They count rows from the bottom, so a picture is turned upright when read, and back when written."""

import io
import math
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..errors import FileError
from .instruments import optional
from .picture import Layout, Picture, check_size, finite_range, from_samples

# These describe the input's numbers, not the result's.
_STALE_CARDS = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM")


def astropy_fits() -> Any:
    return optional("astropy.io.fits", "FITS", "'torchvip[fits]'")


def read_fits(path: Path) -> list[Picture]:
    """The first array that is a picture or a cube of them."""
    with astropy_fits().open(path, memmap=False) as units:
        unit = next((unit for unit in units if unit.is_image and len(unit.shape) >= 2), None)
        if unit is None:
            raise FileError("the FITS file holds no picture")
        *pages, height, width = unit.shape
        check_size(width, height, math.prod(pages))
        cube = unit.data.reshape(-1, height, width)[:, ::-1]
        own = [unit] if unit is units[0] else [units[0], unit]
        others = len(units) - len(own)
        kept = {
            "is_tiff": True,
            "fits_headers": tuple(one.header.tostring("\n", padding=False) for one in own),
            "layout": Layout("Q" * len(pages), tuple(pages), None, len(pages) > 1),
            "remarks": (f"the result lacks the file's further extensions ({others})",) if others else (),
        }
    extremes = np.array(finite_range(cube))
    return [from_samples(page, False, None, extremes, **kept) for page in cube]


def write_fits(file: BinaryIO, pages: list[tuple[np.ndarray, Picture]]) -> None:
    """Each page's samples, with the picture whose form they have. Bands are an axis before the rows."""
    fits = astropy_fits()
    first = pages[0][1]
    if len({(samples.shape, samples.dtype) for samples, _ in pages}) > 1:
        raise FileError("a .fits file cannot hold pages of different kinds; give --format tif")
    numbers = first.layout.pages() if first.layout.axes else np.arange(len(pages)).squeeze()
    bands = len(first.values)
    data = np.stack([np.moveaxis(pages[number][0][::-1, :, :bands], -1, 0) for number in numbers.flat])
    data = data.reshape(*numbers.shape, *data.shape[1 if bands > 1 else 2 :])
    if data.dtype == np.float16:
        data = data.astype(np.float32)

    headers = [fits.Header.fromstring(text, sep="\n") for text in first.fits_headers] or [fits.Header()]
    for header in headers:
        for card in _STALE_CARDS:
            header.remove(card, ignore_missing=True, remove_all=True)
    headers[-1].add_history("Written by torchvip-deblur")
    if len(headers) == 1:
        units = [fits.PrimaryHDU(data, headers[0])]
    else:
        units = [fits.PrimaryHDU(header=headers[0]), fits.ImageHDU(data, headers[1])]
    # astropy refuses a file that was opened for exclusive creation.
    buffer = io.BytesIO()
    fits.HDUList(units).writeto(buffer, output_verify="silentfix+ignore")
    file.write(buffer.getbuffer())
