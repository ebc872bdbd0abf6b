"""TIFF files, with all their pages."""

from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile
from PIL import Image

from ..errors import FileError
from . import metadata, stacks
from .picture import Layout, Picture, check_size, finite_range, from_samples

_PROFILE = 34675
_GEO_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 42112, 42113, 50844)  # GeoTIFF's, GDAL's and the RPC model's


def read_tiff(path: Path) -> list[Picture]:
    with tifffile.TiffFile(path) as file:
        first: Any = file.pages[0]
        if first.is_reduced or tifffile.PHOTOMETRIC(first.photometric).name in ("CFA", "LINEAR_RAW"):
            raise FileError("it is a camera's raw file or a preview; give it its own extension, such as .dng")
        pages, arrays = _planes(file)
        is_stack = len(arrays) > 1 and len({(array.shape, array.dtype) for array in arrays}) == 1
        description, remarks = stacks.description_of(file)
        layout = stacks.layout_of(file, pages) if is_stack or len(arrays) == 1 else Layout()
        fields = stacks.fields_of(file) if layout.is_shaped else ()
        kept = {"description": description, "remarks": remarks, "layout": layout, "fields": fields, "exif": _exif(path)}
        extremes = None
        if is_stack and first.photometric in (1, 2):
            extremes = np.array(finite_range(arrays))
        head, *rest = (_picture(page, array, extremes, kept) for page, array in zip(pages, arrays, strict=True))
        return [replace(head, tags=(*head.tags, *stacks.imagej_tags(file))), *rest]


def _planes(file: Any) -> tuple[list[Any], list[np.ndarray]]:
    """Each plane's directory and samples. One directory may stand for a whole stack."""
    directories = [page for page in (frame.aspage() for frame in file.pages) if not page.is_reduced]
    stacked = stacks.behind_one_directory(file, len(directories))
    counts = [stacked[page.offset].size // page.size if page.offset in stacked else 1 for page in directories]
    total = sum(count * page.imagedepth for count, page in zip(counts, directories, strict=True))
    for page in directories:
        check_size(page.imagewidth, page.imagelength, total, page.samplesperpixel)
        if not any(page.databytecounts):
            raise FileError("the picture is damaged: it declares pixels, but holds none")
    pages = []
    arrays = []
    for page in directories:
        samples = stacked.get(page.offset, page).asarray().reshape(-1, *page.shape)
        if "Z" in page.axes:
            samples = np.moveaxis(samples, 1 + page.axes.index("Z"), 1)
            samples = samples.reshape(-1, *samples.shape[2:])
        pages += [page] * len(samples)
        arrays += list(samples)
    return pages, arrays


def _exif(path: Path) -> bytes | None:
    try:
        with Image.open(path) as opened:
            return metadata.kept(metadata.parsed(opened), is_tiff=True)
    except (OSError, ValueError, SyntaxError):  # Pillow knows fewer kinds of TIFF
        return None


def _picture(page: Any, samples: np.ndarray, stack: np.ndarray | None, kept: dict[str, Any]) -> Picture:
    kind = tifffile.PHOTOMETRIC(page.photometric).name
    bits = page.bitspersample
    is_jpeg = page.compression in (6, 7)  # its decoder turns YCbCr into RGB
    if kind not in ("MINISBLACK", "MINISWHITE", "RGB", "PALETTE", "SEPARATED") and not is_jpeg:
        raise FileError(f"its colour model ({kind}) is not supported; save it as RGB")
    samples = np.moveaxis(samples, 0, -1) if page.axes[0] == "S" else np.atleast_3d(samples)
    orientation = page.tags.valueof(metadata.ORIENTATION)
    samples = metadata.upright(samples, orientation)
    extra = int(page.extrasamples[-1]) if page.extrasamples else None
    has_alpha = extra in (1, 2) or (extra is None and kind == "RGB" and samples.shape[2] == 4)
    if kind == "PALETTE":
        table = page.colormap.T
        colours = (table >> 8 if table.max() > 255 else table).astype(np.uint8)[samples[..., 0].astype(int)]
        samples = np.dstack([colours, samples[..., 1:]])
        bits = 8
    elif kind == "MINISWHITE":
        samples = samples.astype(np.uint8) if samples.dtype == bool else samples
        samples[..., 0] = (1 if samples.dtype.kind == "f" else 2**bits - 1) - samples[..., 0]
    if extra == 1:
        samples = _unmultiplied(samples, bits)
    across, down = metadata.upright_pair([page.tags.valueof(f"{axis}Resolution") for axis in "XY"], orientation)
    resolution = (across, down, int(page.resolutionunit)) if across and down and all((*across, *down)) else None
    dpi = page.get_resolution(2) if resolution and page.resolutionunit in (2, 3) else None
    kinds = {"is_tiff": True, "is_cmyk": kind == "SEPARATED", "is_rgb": kind == "RGB"}
    return from_samples(
        samples,
        has_alpha,
        bits,
        stack,
        profile=page.tags.valueof(_PROFILE),
        dpi=metadata.upright_pair(dpi, orientation),
        tags=tuple(_as_written(page.tags[code]) for code in _GEO_TAGS if code in page.tags),
        resolution=resolution,
        **kinds,
        **kept,
    )


def _as_written(tag: Any) -> tuple[Any, ...]:
    if isinstance(tag.value, str):
        return tag.code, "s", 0, tag.value.encode()
    return tag.code, tag.dtype, tag.count, tag.value


def _unmultiplied(samples: np.ndarray, bits: int) -> np.ndarray:
    is_float = samples.dtype.kind == "f"
    alpha = samples[..., -1:].astype(np.float32)
    opaque = 1 if is_float else 2**bits - 1
    colour = samples[..., :-1] * (opaque / np.where(alpha > 0, alpha, np.inf))
    samples[..., :-1] = colour if is_float else colour.round().clip(0, opaque)
    return samples


def write_tiff(file: BinaryIO, pages: list[tuple[np.ndarray, Picture]]) -> None:
    """Each page's samples, with the picture whose form they have."""
    samples, first = pages[0]
    is_plain = samples.dtype == np.uint8 and first.bits == 8 and len(first.values) in (1, 3) and first.alpha is None
    is_bare = len(pages) == 1 and not (first.description or first.tags)
    if first.exif and is_plain and is_bare:  # only Pillow writes EXIF's directories
        kept: dict[str, Any] = {"icc_profile": first.profile} | ({"dpi": first.dpi} if first.dpi else {})
        Image.fromarray(samples if samples.shape[2] > 1 else samples[..., 0]).save(
            file, "TIFF", exif=first.exif, **kept
        )
        return
    with tifffile.TiffWriter(file, ome=False, byteorder=stacks.BYTE_ORDER) as writer:
        for number, (samples, like) in enumerate(pages):
            _write_page(writer, samples, like, number == 0)


def _colour_model(like: Picture) -> tuple[str, int]:
    """With the number of bands that it takes."""
    if like.is_cmyk:
        return "separated", 4
    if like.is_rgb or (len(like.values) == 3 and not like.description):
        return "rgb", 3
    return "minisblack", 1


def _write_page(writer: Any, samples: np.ndarray, like: Picture, is_first: bool) -> None:
    colours = len(like.values)
    model, inks = _colour_model(like)
    extra = ["unspecified"] * (colours - inks)
    if like.alpha is not None:
        extra.append("unassalpha")
    is_packed = like.bits not in (1, 8 * like.dtype.itemsize)
    data = samples.astype(bool) if like.bits == 1 else samples
    exif = metadata.parsed(like.exif if is_first else None)
    page = data if data.shape[2] > 1 else data[..., 0]
    writer.write(
        page,
        photometric=model,
        planarconfig="contig" if data.shape[2] > 1 else None,
        extrasamples=extra or None,
        bitspersample=like.bits if is_packed else None,
        compression=None if is_packed else "zlib",
        iccprofile=like.profile,
        resolution=like.resolution[:2] if like.resolution else like.dpi,
        resolutionunit=like.resolution[2] if like.resolution else None,
        description=stacks.description_for(like, page.shape).encode() or None if is_first else None,
        extratags=[*like.tags, *((tag, "s", 0, str(exif[tag]).encode()) for tag in metadata.TEXT_TAGS if tag in exif)],
        metadata=None,
    )
