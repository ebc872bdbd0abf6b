"""PNG files. Pillow would cut 16-bit colour to 8 bits, and refuses a file with much text."""

import struct
import zlib
from collections.abc import Iterator

import imagecodecs
import numpy as np

from ..errors import FileError
from . import metadata
from .kinds import PNG_SIGNATURE
from .picture import Picture, check_size, from_samples

_LARGEST_PROFILE = 2**24  # bytes
_HEADER_END = len(PNG_SIGNATURE) + 25
_SRGB_PRIMARIES = 1
_SRGB_TRANSFER = 13
_UNSPECIFIED = 2


def _chunk(kind: bytes, body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


def colour_tag_chunks(primaries: int, transfer: int) -> tuple[bytes, ...]:
    """The colour tags of HEIC and AVIF (ITU-T H.273) as PNG states them, unless they mean plain sRGB."""
    primaries = _SRGB_PRIMARIES if primaries == _UNSPECIFIED else primaries
    transfer = _SRGB_TRANSFER if transfer == _UNSPECIFIED else transfer
    if (primaries, transfer) == (_SRGB_PRIMARIES, _SRGB_TRANSFER) or max(primaries, transfer) > 255:
        return ()
    return (_chunk(b"cICP", bytes([primaries, transfer, 0, 1])),)  # decoded samples are RGB, over the full range


def encoded_png(samples: np.ndarray, like: Picture) -> bytes:
    encoded = (
        _shallow_png(samples[..., 0], like.bits)
        if like.bits < 8 and samples.shape[2] == 1
        else bytes(imagecodecs.png_encode(samples, level=3))
    )
    chunks = list(like.colour_chunks)
    if like.profile:
        chunks.append(_chunk(b"iCCP", b"profile\0\0" + zlib.compress(like.profile)))
    if like.exif:
        chunks.append(_chunk(b"eXIf", like.exif.removeprefix(b"Exif\0\0")))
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


def png_chunks(data: bytes) -> Iterator[tuple[bytes, memoryview]]:
    """Each chunk's kind, and the whole chunk with its length and checksum."""
    place = len(PNG_SIGNATURE)
    while place + 12 <= len(data):
        length, kind = struct.unpack_from(">I4s", data, place)
        yield kind, memoryview(data)[place : place + length + 12]
        place += length + 12


def read_png(data: bytes) -> Picture:
    width, height, depth, colour_type = struct.unpack_from(">IIBB", data, 16)
    check_size(width, height)
    sound = [
        (kind, chunk) for kind, chunk in png_chunks(data) if chunk[-4:] == struct.pack(">I", zlib.crc32(chunk[4:-4]))
    ]
    bodies = {kind: bytes(chunk[8:-4]) for kind, chunk in sound if kind != b"IDAT"}
    if (frames := int.from_bytes(bodies.get(b"acTL", b"")[:4])) > 1:
        raise FileError(f"it has {frames} frames; save each as a file of its own")
    pixels = [chunk for kind, chunk in sound if kind in (b"IHDR", b"PLTE", b"tRNS", b"IDAT")]
    exif = metadata.parsed(bodies.get(b"eXIf"))
    decoded = imagecodecs.png_decode(b"".join([PNG_SIGNATURE, *pixels, _chunk(b"IEND", b"")]))
    samples = np.atleast_3d(metadata.upright(decoded, exif.get(metadata.ORIENTATION)))
    bits = None
    if colour_type == 0 and depth < 8 and samples.shape[2] == 1:
        samples = samples >> (8 - depth)
        bits = depth
    colour = tuple(_chunk(kind, bodies[kind]) for kind in (b"gAMA", b"cHRM", b"sRGB", b"cICP") if kind in bodies)
    dots = bodies.get(b"pHYs", b"")
    dpi = tuple(0.0254 * count for count in struct.unpack(">II", dots[:8])) if dots[8:] == b"\1" else None
    profile = _profile(bodies.get(b"iCCP", b""))
    return from_samples(
        samples,
        samples.shape[2] in (2, 4),
        bits,
        profile=profile,
        colour_chunks=colour,
        dpi=metadata.upright_pair(dpi, exif.get(metadata.ORIENTATION)),
        exif=metadata.kept(exif),
    )


def _profile(body: bytes) -> bytes | None:
    try:
        return zlib.decompressobj().decompress(body.partition(b"\0")[2][1:], _LARGEST_PROFILE) or None
    except zlib.error:
        return None
