"""What ImageJ, OME and tifffile write about a TIFF's pages: their axes, and a voxel's sides."""

import json
import math
from typing import Any, Final
from xml.parsers.expat import ExpatError

import tifffile

from ..errors import FileError
from . import ome
from .picture import Layout, Picture

BYTE_ORDER: Final = "<"  # of the results
_MICRONS = {"pm": 1e-6, "Å": 1e-4, "nm": 1e-3, "µm": 1.0, "um": 1.0, "micron": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6}
_OTHER_SPELLINGS = ("microns", "micrometer", "micrometre", "\u03bcm", "\\u00B5m")  # the last as ImageJ has it
_MICRONS |= dict.fromkeys(_OTHER_SPELLINGS, 1.0)
_MICRONS_PER_RESOLUTION_UNIT = {3: 1e4, 4: 1e3, 5: 1.0}  # an inch is left out, since it is the tag's default


def behind_one_directory(file: Any, directories: int) -> dict[int, Any]:
    """The series that store all their planes behind their first directory, by that directory's offset."""
    if not (file.is_imagej or file.is_shaped or file.is_stk):
        return {}
    found = {series.keyframe.offset: series for series in file.series if series.is_truncated}
    declared = (file.imagej_metadata or {}).get("images", 1) // file.pages[0].samplesperpixel
    if directories == 1 and not found and declared > file.pages[0].imagedepth:
        raise FileError(f"the picture is damaged or cut short: it declares {declared} planes, and holds fewer")
    return found


def layout_of(file: Any, pages: list[Any]) -> Layout:
    """Of pages that are alike."""
    series = file.series[0]
    axes = {i: letter for i, letter in enumerate(series.axes) if letter not in "YXS"}
    shape = tuple(series.shape[i] for i in axes)
    if math.prod(shape) != len(pages):
        return Layout() if shape else Layout("Q", (len(pages),))
    spacing, is_in_microns = _spacing(file, has_depth=len(pages) > 1)
    is_shaped = file.is_shaped and not (file.is_imagej or file.is_ome) and bool(shape or fields_of(file))
    order = _mapped_order(series, pages) if file.is_ome else ()
    return Layout("".join(axes.values()), shape, spacing, is_shaped, is_in_microns, order)


def _mapped_order(series: Any, pages: list[Any]) -> tuple[int, ...]:
    """OME's TiffData may put any plane on any page."""
    numbers = {page.offset: number for number, page in enumerate(pages)}
    order = tuple(numbers.get(page.offset, -1) for page in series.pages if page is not None)
    return order if sorted(order) == list(range(len(pages))) else ()


def fields_of(file: Any) -> tuple[tuple[str, Any], ...]:
    """What tifffile's description holds beside the arrangement of the pages."""
    fields = file.shaped_metadata[0] if file.is_shaped and file.shaped_metadata else {}
    return tuple((name, value) for name, value in fields.items() if name not in ("shape", "axes", "truncated"))


def imagej_tags(file: Any) -> tuple[Any, ...]:
    """Its channels' colours, its Info, and the rest of what ImageJ keeps outside the description."""
    tag = file.pages[0].tags.get("IJMetadata")
    return tifffile.imagej_metadata_tag(tag.value, BYTE_ORDER) if tag and isinstance(tag.value, dict) else ()


def _spacing(file: Any, has_depth: bool) -> tuple[tuple[float, float, float] | None, bool]:
    """A voxel's sides, and whether they are in microns."""
    page = file.pages[0]
    fields = file.imagej_metadata or dict(fields_of(file))
    try:
        if file.is_ome:
            sides = _ome_sides(ome.pixel_fields(page.description), has_depth)
        elif "PhysicalSizeX" in fields:
            sides = _ome_sides(fields, has_depth)
        else:
            sides = _imagej_sides(fields, page, file.is_imagej or not has_depth)
    except (KeyError, TypeError, ValueError, ZeroDivisionError, ExpatError):
        return None, False
    if not all(0 < side < math.inf for side in sides):
        return None, False
    return sides, file.is_ome or "PhysicalSizeX" in fields or str(fields.get("unit")) in _MICRONS


def _microns(unit: object) -> float:
    return _MICRONS.get(str(unit), 1.0)


def _ome_sides(fields: dict[str, Any], has_depth: bool) -> tuple[float, float, float]:
    def side(axis: str) -> float:
        return float(fields[f"PhysicalSize{axis}"]) * _microns(fields.get(f"PhysicalSize{axis}Unit"))

    return side("Z" if has_depth else "X"), side("Y"), side("X")


def _imagej_sides(fields: dict[str, Any], page: Any, may_omit_step: bool) -> tuple[float, float, float]:
    """ImageJ leaves out a step of one unit."""
    unit = fields.get("unit")
    step = fields.get("spacing", 1) if may_omit_step and unit in _MICRONS else fields["spacing"]
    across, down = page.resolution
    lateral = _MICRONS_PER_RESOLUTION_UNIT.get(page.resolutionunit, _microns(unit))
    return abs(float(step)) * _microns(fields.get("zunit", unit)), lateral / down, lateral / across


def description_of(file: Any) -> tuple[str | None, tuple[str, ...]]:
    """ImageJ's or OME's description, for the result, and a remark if it cannot be kept."""
    description = file.pages[0].description
    if not file.is_ome:
        return (description if file.is_imagej else None), ()
    try:
        kept = ome.for_result(description)
    except ExpatError as error:
        return None, (f"the result lacks the OME-XML, which is not well formed ({error})",)
    return kept, () if kept else ("the result lacks the OME-XML, which describes a set of several files",)


def description_for(like: Picture, page_shape: tuple[int, ...]) -> str:
    """For the first page of a result."""
    if like.description and like.description.startswith("<") and like.dtype == "float32":  # counts become floats
        return ome.as_floats(like.description)
    if like.description:
        return like.description
    if like.layout.is_shaped:
        fields = {"shape": [*like.layout.shape, *page_shape], "axes": like.layout.axes + "YXS"[: len(page_shape)]}
        header = {"fits_header": like.fits_header} if like.fits_header else {}
        return json.dumps(fields | dict(like.fields) | header)
    return like.fits_header
