"""Writes results so that a file is either whole or absent."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from ..errors import FileError
from .fits import astropy_fits, write_fits
from .picture import Picture
from .png import encoded_png
from .tiff import write_tiff

_JPEG_QUALITY = 95
_LARGEST_JPEG_EXIF = 65_533
_SRGB_GAMMA = 45455  # as PNG's gAMA chunk states it
_LEAST_RANGE = 1 / 10  # of the type's: 12 bits in 16 fill less


@contextlib.contextmanager
def atomically(path: Path) -> Iterator[BinaryIO]:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.part")
    try:
        draft.unlink(missing_ok=True)  # left by a run that was killed outright
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def losses(pictures: list[Picture], suffix: str) -> list[str]:
    """What a file of this kind will not keep. FileError if it cannot hold the picture at all."""
    first = pictures[0]
    notes = list(first.remarks)
    if suffix != "png" and _has_own_colours(first):
        notes.append("the result has no colour tags, so its colours may look wrong; --format png keeps them")
    if suffix != "fits" and first.fits_unit and first.fits_unit.has_others:
        notes.append("the result lacks the file's further extensions, which --format fits keeps")
    if suffix == "tif":
        if first.fits_header:
            notes.append("the FITS header is in the result's description; --format fits writes FITS")
        return notes
    if suffix == "fits":
        astropy_fits()  # if it is missing, say so before any work
    elif len(pictures) > 1 or len(first.values) not in (1, 3):
        held = f"{len(pictures)} pages" if len(pictures) > 1 else f"{len(first.values)} bands"
        raise FileError(f"a .{suffix} file cannot hold its {held}; give --format tif")
    elif not _fits(first, suffix):
        notes.append(f"the result has only {8 if suffix == 'jpg' else 16} bits")
        if _is_stretched(first):
            notes.append(f"its brightness is stretched, with {first.black:g} black and {first.white:g} white")
    if suffix in ("jpg", "fits") and first.alpha is not None:
        notes.append("the result has no transparency")
    if first.fits_header and suffix != "fits":
        notes.append("the result lacks the file's FITS header, which --format fits keeps")
    for name, kept in (
        ("GeoTIFF tags or ImageJ metadata", first.tags),
        ("description", first.description or first.fields),
    ):
        if kept:
            notes.append(f"the result lacks the file's {name}, which --format tif keeps")
    return notes


def _has_own_colours(like: Picture) -> bool:
    """Whether only PNG's chunks say that the picture is not sRGB."""
    chunks = {chunk[4:8]: chunk[8:-4] for chunk in like.colour_chunks}
    has_own_gamma = abs(int.from_bytes(chunks.get(b"gAMA", _SRGB_GAMMA.to_bytes(4))) - _SRGB_GAMMA) > 1000
    return not like.profile and (b"cICP" in chunks or (b"sRGB" not in chunks and has_own_gamma))


def _is_stretched(like: Picture) -> bool:
    """Whether the picture's own range fills a shallower file. At its true brightness, few levels would be left."""
    if like.dtype.kind == "u":
        return like.white - like.black < _LEAST_RANGE * like.largest_sample
    return (like.black, like.white) != (0, 1)


def _fits(like: Picture, suffix: str) -> bool:
    return like.dtype == np.uint8 or (suffix == "png" and like.dtype == np.uint16)


def write_pages(path: Path, pages: list[tuple[np.ndarray, Picture]]) -> None:
    """Each page's values, in the depth, scale, alpha and metadata of its picture, as far as the file's kind allows."""
    with atomically(path) as file:
        if path.suffix == ".tif":
            write_tiff(file, [(like.samples(values), like) for values, like in pages])
        elif path.suffix == ".fits":
            write_fits(file, [(like.samples(values), like) for values, like in pages])
        elif path.suffix == ".jpg":
            _write_jpeg(file, *pages[0])
        else:
            values, like = pages[0]
            file.write(
                encoded_png(like.samples(values) if _fits(like, "png") else _levels(values, like, np.uint16), like)
            )


def _levels(values: np.ndarray, like: Picture, dtype: Any) -> np.ndarray:
    if like.dtype.kind == "u" and not _is_stretched(like):
        values = (like.black + values * (like.white - like.black)) / like.largest_sample
    opaque = 1 if like.dtype.kind == "f" else 2**like.bits - 1
    alpha = [] if like.alpha is None else [like.alpha / opaque]
    return np.stack([(np.iinfo(dtype).max * plane.clip(0, 1)).round().astype(dtype) for plane in (*values, *alpha)], -1)


def _write_jpeg(file: BinaryIO, values: np.ndarray, like: Picture) -> None:
    samples = _levels(values, like, np.uint8)[..., : len(values)]
    kept = dict[str, Any](icc_profile=like.profile)
    kept |= {"exif": like.exif} if like.exif and len(like.exif) <= _LARGEST_JPEG_EXIF else {}
    kept |= {"dpi": like.dpi} if like.dpi and all(1 <= dots < 2**16 for dots in like.dpi) else {}
    image = Image.fromarray(samples if len(values) == 3 else samples[..., 0])
    image.save(file, "JPEG", quality=_JPEG_QUALITY, subsampling=0, **kept)
