"""Camera raw files, and microscopes' own formats. Their libraries are optional, and their results are TIFF."""

import importlib
import math
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..errors import FileError
from .kinds import microscope_format
from .picture import Layout, Picture, check_size, finite_range, from_samples

_PAGE_AXES = "TZC"  # in ImageJ's order
_IMAGEJ_TYPES = ("uint8", "uint16", "float32")
_NO_UNIT = 1  # of a TIFF's resolution. ImageJ's description names the unit


def optional(module: str, kind: str, package: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise FileError(f"{kind} files need one more package: pip install {package}") from None


def read_raw(path: Path) -> Picture:
    """Developed with the camera's white balance and sRGB's tone curve, at 16 bits."""
    with optional("rawpy", "camera raw", "'torchvip[raw]'").imread(str(path)) as raw:
        check_size(raw.sizes.width, raw.sizes.height)
        samples = raw.postprocess(use_camera_wb=True, no_auto_bright=True, output_bps=16, gamma=(2.4, 12.92))
    return from_samples(samples, False, is_tiff=True)


def read_microscope(path: Path) -> list[Picture]:
    """The first scene, by bioio, as a hyperstack of ImageJ's."""
    kind, package = microscope_format(path) or ("", "")
    reader = optional(package.replace("-", "_"), kind, f"bioio {package}").Reader
    image = optional("bioio", kind, f"bioio {package}").BioImage(str(path), reader=reader)
    sizes = dict(image.dims.items())
    shape = [sizes.get(letter, 1) for letter in _PAGE_AXES]
    bands = sizes.get("S", 1)
    check_size(sizes["X"], sizes["Y"], math.prod(shape), bands)
    samples = image.get_image_data(_PAGE_AXES + "YXS")
    if samples.dtype.name not in _IMAGEJ_TYPES:
        samples = samples.astype(np.float32)

    axes = {letter: length for letter, length in zip(_PAGE_AXES, shape, strict=True) if length > 1}
    spacing = _spacing(image.physical_pixel_sizes, "Z" in axes)
    calibration: dict[str, Any] = {"spacing": spacing[0], "unit": "um"} if spacing else {}
    kept = {
        "is_tiff": True,
        "is_rgb": bands == 3,
        "layout": Layout("".join(axes), tuple(axes.values()), spacing, is_in_microns=bool(spacing)),
        "description": tifffile.imagej_description(samples.shape, _PAGE_AXES + "YXS", **calibration),
        "resolution": (_per_micron(spacing[2]), _per_micron(spacing[1]), _NO_UNIT) if spacing else None,
        "remarks": _remarks(kind, len(image.scenes)),
    }
    pages = samples.reshape(-1, *samples.shape[-3:])
    extremes = np.array(finite_range(pages))
    return [from_samples(page, False, None, extremes, **kept) for page in pages]


def _spacing(sizes: Any, has_depth: bool) -> tuple[float, float, float] | None:
    sides = (sizes.Z if has_depth else sizes.X, sizes.Y, sizes.X)
    if not all(side and math.isfinite(side) for side in sides):
        return None
    return abs(float(sides[0])), abs(float(sides[1])), abs(float(sides[2]))


def _per_micron(side: float) -> tuple[int, int]:
    return Fraction(1 / side).limit_denominator(10**6).as_integer_ratio()


def _remarks(kind: str, scenes: int) -> tuple[str, ...]:
    remark = f"of the {kind} file's metadata, the result has only the axes and the voxel"
    return (remark,) if scenes == 1 else (f"only the first of its {scenes} scenes was restored", remark)
