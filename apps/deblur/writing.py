"""Writes results so that a file is either whole or absent."""

import contextlib
import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np
import tifffile

from .picture import Picture
from .reading import PNG_SIGNATURE

_HEADER_END = len(PNG_SIGNATURE) + 25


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


def write_picture(path: Path, values: np.ndarray, like: Picture) -> None:
    """Values in the depth, scale, alpha and colour profile of another picture."""
    samples = like.samples(values)
    with atomically(path) as file:
        if like.is_tiff:
            _write_tiff(file, samples, like)
        else:
            file.write(_png(samples, like))


def _write_tiff(file: BinaryIO, samples: np.ndarray, like: Picture) -> None:
    colours = len(like.values)
    model, inks = ("separated", 4) if like.is_cmyk else ("rgb", 3) if colours == 3 else ("minisblack", 1)
    extra = ["unspecified"] * (colours - inks) + ["unassalpha"] * (like.alpha is not None)
    is_packed = like.bits not in (1, 8 * like.dtype.itemsize)
    data = samples.astype(bool) if like.bits == 1 else samples
    tifffile.imwrite(
        file,
        data if data.shape[2] > 1 else data[..., 0],
        photometric=model,
        planarconfig="contig" if data.shape[2] > 1 else None,
        extrasamples=extra or None,
        bitspersample=like.bits if is_packed else None,
        compression=None if is_packed else "zlib",
        iccprofile=like.profile,
        resolution=like.dpi,
        metadata=None,
    )


def _chunk(kind: bytes, body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


def _png(samples: np.ndarray, like: Picture) -> bytes:
    if samples.dtype.kind == "f":  # PNG has no floats
        samples = (65535 * ((samples - like.black) / (like.white - like.black)).clip(0, 1)).round().astype(np.uint16)
    encoded = (
        _shallow_png(samples[..., 0], like.bits) if like.bits < 8 else bytes(imagecodecs.png_encode(samples, level=3))
    )
    chunks = list(like.colour_chunks)
    if like.profile:
        chunks.append(_chunk(b"iCCP", b"profile\0\0" + zlib.compress(like.profile)))
    if like.dpi and all(0 < dots < 1e6 for dots in like.dpi):
        chunks.append(_chunk(b"pHYs", struct.pack(">IIB", *(round(dots / 0.0254) for dots in like.dpi), 1)))
    return encoded[:_HEADER_END] + b"".join(chunks) + encoded[_HEADER_END:]


def _shallow_png(grey: np.ndarray, bits: int) -> bytes:
    """Grey at 1, 2 or 4 bits, which the encoder does not offer."""
    height, width = grey.shape
    rows = np.packbits(np.unpackbits(grey[..., None], axis=-1)[..., -bits:].reshape(height, -1), axis=-1)
    header = _chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, bits, 0, 0, 0, 0))
    body = _chunk(b"IDAT", zlib.compress(np.pad(rows, ((0, 0), (1, 0))).tobytes()))
    return PNG_SIGNATURE + header + body + _chunk(b"IEND", b"")
