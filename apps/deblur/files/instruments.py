"""FITS and camera raw files, whose libraries are optional extras. Their results are TIFF files."""

import importlib
import math
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import FileError
from .picture import Layout, Picture, check_size, from_samples


def _library(module: str, kind: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise FileError(f"reading {kind} files needs an extra: pip install 'torchvip[{extra}]'") from None


def read_fits(path: Path) -> list[Picture]:
    """The first array that is a picture or a cube of them. FITS counts rows from the bottom."""
    with _library("astropy.io.fits", "FITS", "fits").open(path, memmap=False) as units:
        unit = next((unit for unit in units if unit.is_image and len(unit.shape) >= 2), None)
        if unit is None:
            raise FileError("the FITS file holds no picture")
        *pages, height, width = unit.shape
        check_size(width, height, math.prod(pages))
        cube = unit.data.reshape(-1, height, width)[:, ::-1]
        headers = [units[0].header] * (unit is not units[0]) + [unit.header]
        header = "\n".join(one.tostring("\n", padding=False) for one in headers)
    extremes = np.array([cube.min(), cube.max()])
    kept = {
        "is_tiff": True,
        "fits_header": header,
        "layout": Layout("Q" * len(pages), tuple(pages), None, len(pages) > 1),
    }
    return [from_samples(page, False, None, extremes, **kept) for page in cube]


def read_raw(path: Path) -> Picture:
    """Developed with the camera's white balance and sRGB's tone curve, at 16 bits."""
    with _library("rawpy", "camera raw", "raw").imread(str(path)) as raw:
        check_size(raw.sizes.width, raw.sizes.height)
        samples = raw.postprocess(use_camera_wb=True, no_auto_bright=True, output_bps=16, gamma=(2.4, 12.92))
    return from_samples(samples, False, is_tiff=True)
