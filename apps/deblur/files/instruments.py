"""Camera raw files, and microscopes' own formats. Their libraries are optional, and their results are TIFF."""

import contextlib
import importlib
import math
from collections.abc import Iterator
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
    except ImportError as error:
        raise FileError(f"{kind} files need a package that does not import ({error}): pip install {package}") from None


@contextlib.contextmanager
def _opened_by(package: str) -> Iterator[None]:
    """No reader knows every variant of its format, so its failure says nothing of the file."""
    try:
        yield
    except (FileError, MemoryError):
        raise
    except Exception as error:  # each has errors of its own
        raise FileError(f"{package} cannot open it ({error}); update it, or export the picture as TIFF") from None


def read_raw(path: Path) -> Picture:
    """Developed with the camera's white balance and sRGB's tone curve, at 16 bits."""
    with _opened_by("rawpy"), optional("rawpy", "camera raw", "'torchvip[raw]'").imread(str(path)) as raw:
        check_size(raw.sizes.width, raw.sizes.height)
        samples = raw.postprocess(use_camera_wb=True, no_auto_bright=True, output_bps=16, gamma=(2.4, 12.92))
    return from_samples(samples, False, is_tiff=True)


def read_microscope(path: Path) -> list[Picture]:
    """The first scene, by bioio, as a hyperstack of ImageJ's."""
    kind, package = microscope_format(path) or ("", "")
    needed = f"bioio {package} 'xsdata<27'"  # bioio needs ome-types, and its release 0.7 cannot import xsdata 27
    reader = optional(package.replace("-", "_"), kind, needed).Reader
    with _opened_by(package):
        image = optional("bioio", kind, needed).BioImage(str(path), reader=reader)
        sizes = dict(image.dims.items())
        shape = [sizes.get(letter, 1) for letter in _PAGE_AXES]
        bands = sizes.get("S", 1)
        check_size(sizes["X"], sizes["Y"], math.prod(shape), bands)
        samples = image.get_image_data(_PAGE_AXES + "YXS")
        spacing, is_in_microns = _spacing(image, kind, has_depth=sizes.get("Z", 1) > 1)
    if kind == "CZI" and bands >= 3:  # Zeiss stores blue first, and the reader leaves it so
        samples = samples[..., [2, 1, 0, *range(3, bands)]]
    if samples.dtype.name not in _IMAGEJ_TYPES:
        samples = samples.astype(np.float32)

    axes = {letter: length for letter, length in zip(_PAGE_AXES, shape, strict=True) if length > 1}
    calibration: dict[str, Any] = {"spacing": spacing[0], "unit": "um" if is_in_microns else "pixel"} if spacing else {}
    kept = {
        "is_tiff": True,
        "is_rgb": bands == 3,
        "layout": Layout("".join(axes), tuple(axes.values()), spacing, is_in_microns=is_in_microns),
        "description": tifffile.imagej_description(samples.shape, _PAGE_AXES + "YXS", **calibration),
        "resolution": (_per_micron(spacing[2]), _per_micron(spacing[1]), _NO_UNIT) if spacing else None,
        "remarks": _remarks(kind, len(image.scenes)),
    }
    pages = samples.reshape(-1, *samples.shape[-3:])
    extremes = np.array(finite_range(pages))
    return [from_samples(page, False, None, extremes, **kept) for page in pages]


def _spacing(image: Any, kind: str, has_depth: bool) -> tuple[tuple[float, float, float] | None, bool]:
    """A voxel's sides, and whether they are in microns. Only OME-Zarr's reader gives them in the file's own units."""
    axes = "ZYX" if has_depth else "XYX"
    sides = [getattr(image.physical_pixel_sizes, axis, None) or math.nan for axis in axes]
    if not all(map(math.isfinite, sides)):
        return None, False
    is_in_microns = True
    if kind == "OME-Zarr":
        units = [getattr(image.dimension_properties, axis).unit for axis in axes]
        if is_in_microns := all(unit is not None for unit in units):
            sides = [(side * unit).to("micrometer").magnitude for side, unit in zip(sides, units, strict=True)]
    z, y, x = (abs(float(side)) for side in sides)
    return (z, y, x), is_in_microns


def _per_micron(side: float) -> tuple[int, int]:
    return Fraction(1 / side).limit_denominator(10**6).as_integer_ratio()


def _remarks(kind: str, scenes: int) -> tuple[str, ...]:
    remark = f"of the {kind} file's metadata, the result has only the axes and the voxel"
    return (remark,) if scenes == 1 else (f"only the first of its {scenes} scenes was restored", remark)
