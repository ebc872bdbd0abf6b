"""What ImageJ, OME and tifffile write about a TIFF's pages: their axes, and a voxel's sides."""

import json
import math
import re
from typing import Any

from ..errors import FileError
from .picture import Layout, Picture

_MICRONS = {"pm": 1e-6, "Å": 1e-4, "nm": 1e-3, "µm": 1.0, "um": 1.0, "micron": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6}
_UUID_ELEMENT = re.compile(r"<(?:\w+:)?UUID\b[^>]*?(?:/>|>([^<]*)</(?:\w+:)?UUID>)")


def behind_one_directory(file: Any, directories: int) -> dict[int, Any]:
    """The series that store all their planes behind their first directory, by that directory's offset."""
    if not (file.is_imagej or file.is_shaped or file.is_stk):
        return {}
    found = {series.keyframe.offset: series for series in file.series if series.is_truncated}
    declared = (file.imagej_metadata or {}).get("images", 1) // file.pages[0].samplesperpixel
    if directories == 1 and not found and declared > file.pages[0].imagedepth:
        raise FileError(f"the picture is damaged or cut short: it declares {declared} planes, and holds fewer")
    return found


def layout_of(file: Any, count: int) -> Layout:
    """Of `count` pages that are alike."""
    series = file.series[0]
    axes = {i: letter for i, letter in enumerate(series.axes) if letter not in "YXS"}
    shape = tuple(series.shape[i] for i in axes)
    if math.prod(shape) == count:
        is_shaped = file.is_shaped and not (file.is_imagej or file.is_ome)
        return Layout("".join(axes.values()), shape, _spacing(file), is_shaped)
    return Layout("Q", (count,)) if not shape else Layout()


def _spacing(file: Any) -> tuple[float, float, float] | None:
    page = file.pages[0]
    try:
        if file.is_ome:
            sides = [_ome_side(page.description, axis) for axis in "ZYX"]
        else:
            fields = file.imagej_metadata or {}
            across, down = page.resolution
            to_unit = _microns(fields.get("zunit", fields.get("unit"))) / _microns(fields.get("unit"))
            sides = [abs(float(fields["spacing"])) * to_unit, 1 / down, 1 / across]
    except (KeyError, ValueError, ZeroDivisionError):
        return None
    return (sides[0], sides[1], sides[2]) if all(0 < side < math.inf for side in sides) else None


def _microns(unit: object) -> float:
    return _MICRONS.get(str(unit), 1.0)


def _ome_side(xml: str, axis: str) -> float:
    fields = dict(reversed(re.findall(rf"PhysicalSize{axis}(Unit|)=[\"']([^\"']*)", xml)))
    return float(fields[""]) * _microns(fields.get("Unit"))


def description_of(file: Any) -> tuple[str | None, tuple[str, ...]]:
    """ImageJ's or OME's description, for the result, and a remark if it cannot be kept."""
    description = file.pages[0].description
    if not file.is_ome:
        return (description if file.is_imagej else None), ()
    if len(set(_UUID_ELEMENT.findall(description))) > 1 or "BinaryOnly" in description:
        return None, ("the result lacks the OME-XML, which describes a set of several files",)
    # With the input's UUID and name, a reader would take the planes from the input.
    description = _UUID_ELEMENT.sub("", description)
    return re.sub(r"\sUUID=([\"']).*?\1", "", description), ()


def description_for(like: Picture, page_shape: tuple[int, ...]) -> str:
    """For the first page of a result."""
    if like.description and like.dtype == "float32":  # a stack's peaks may have outgrown its type
        description = re.sub(r"(<(?:\w+:)?Pixels\b[^>]*?\s(?:Pixel)?Type=[\"'])\w+", r"\1float", like.description)
        return re.sub(r"\sSignificantBits=([\"']).*?\1", "", description)
    if like.description:
        return like.description
    if like.layout.is_shaped:
        fields = {"shape": [*like.layout.shape, *page_shape], "axes": like.layout.axes + "YXS"[: len(page_shape)]}
        return json.dumps(fields | ({"fits_header": like.fits_header} if like.fits_header else {}))
    return like.fits_header or ""
