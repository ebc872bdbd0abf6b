"""Writes results so that a file is either whole or absent."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from ..errors import FileError
from .picture import Picture
from .png import encoded_png
from .tiff import write_tiff

_JPEG_QUALITY, _LARGEST_JPEG_EXIF = 95, 65_533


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
    if suffix == "tif":
        return []
    if len(pictures) > 1 or len(first.values) not in (1, 3):
        held = f"{len(pictures)} pages" if len(pictures) > 1 else f"{len(first.values)} bands"
        raise FileError(f"a .{suffix} file cannot hold its {held}; give --format tif")
    is_cut = not _fits(first, suffix)
    depth = [f"the result has only {8 if suffix == 'jpg' else 16} bits, from black to white"] * is_cut
    return depth + ["the result has no transparency"] * (suffix == "jpg" and first.alpha is not None)


def _fits(like: Picture, suffix: str) -> bool:
    return like.dtype == np.uint8 or (suffix == "png" and like.dtype == np.uint16)


def write_pages(path: Path, pages: list[tuple[np.ndarray, Picture]]) -> None:
    """Each page's values, in the depth, scale, alpha and metadata of its picture, as far as the file's kind allows."""
    with atomically(path) as file:
        if path.suffix == ".tif":
            write_tiff(file, [(like.samples(values), like) for values, like in pages])
        elif path.suffix == ".jpg":
            _write_jpeg(file, *pages[0])
        else:
            values, like = pages[0]
            file.write(
                encoded_png(like.samples(values) if _fits(like, "png") else _levels(values, like, np.uint16), like)
            )


def _levels(values: np.ndarray, like: Picture, dtype: Any) -> np.ndarray:
    alpha = [] if like.alpha is None else [like.alpha / (1 if like.dtype.kind == "f" else 2**like.bits - 1)]
    return np.stack([(np.iinfo(dtype).max * plane.clip(0, 1)).round().astype(dtype) for plane in (*values, *alpha)], -1)


def _write_jpeg(file: BinaryIO, values: np.ndarray, like: Picture) -> None:
    samples, kept = _levels(values, like, np.uint8)[..., : len(values)], dict[str, Any](icc_profile=like.profile)
    kept |= {"exif": like.exif} if like.exif and len(like.exif) <= _LARGEST_JPEG_EXIF else {}
    kept |= {"dpi": like.dpi} if like.dpi and all(1 <= dots < 2**16 for dots in like.dpi) else {}
    image = Image.fromarray(samples if len(values) == 3 else samples[..., 0])
    image.save(file, "JPEG", quality=_JPEG_QUALITY, subsampling=0, **kept)
