"""The formats that Pillow opens, with all the bits that it would drop, and HEIC."""

import io
import re
from typing import Any

import imagecodecs
import numpy as np
from PIL import Image, ImageCms

from ..errors import FileError
from . import metadata
from .picture import Picture, check_size, from_samples, widened
from .png import colour_tag_chunks

_JPEG_END = b"\xff\xd9"
_NETPBM_HEADER = re.compile(rb"P([2356])" + rb"(?:\s|#[^\r\n]*[\r\n])+(\d+)" * 3 + rb"\s")


def read_common(data: bytes) -> Picture:
    try:
        return _opened(data)
    except OSError:
        if not data.startswith(b"\xff\xd8"):
            raise
        # If the pixels are all there, what follows them makes no difference.
        first, second = (_opened(data + filler * 64 + _JPEG_END) for filler in (b"\x55", b"\xb3"))
        if not np.array_equal(first.values, second.values):
            raise
        return first


def _opened(data: bytes) -> Picture:
    with Image.open(io.BytesIO(data)) as opened:
        check_size(*opened.size)
        # The further frames of a camera's JPEG are previews and gain maps.
        if opened.format != "MPO" and (frames := getattr(opened, "n_frames", 1)) > 1:
            raise FileError(f"it has {frames} frames; save each as a file of its own")
        exif = metadata.parsed(opened)
        profile = opened.info.get("icc_profile")
        samples = _deep(opened.format, data)
        if samples is None:
            samples, profile = _usual(opened, profile)
        samples = np.atleast_3d(metadata.upright(samples, exif.get(metadata.ORIENTATION)))
        return from_samples(
            samples,
            samples.shape[2] in (2, 4),
            profile=profile,
            colour_chunks=_avif_colour(data) if opened.format == "AVIF" else (),
            dpi=metadata.upright_pair(opened.info.get("dpi"), exif.get(metadata.ORIENTATION)),
            exif=metadata.kept(exif),
        )


def _avif_colour(data: bytes) -> tuple[bytes, ...]:
    """Pillow does not report the colour box."""
    box = re.search(rb"colrnclx(..)(..)", data, re.DOTALL)
    return colour_tag_chunks(int.from_bytes(box[1]), int.from_bytes(box[2])) if box else ()


def _usual(image: Image.Image, profile: bytes | None) -> tuple[np.ndarray, bytes | None]:
    if image.mode == "CMYK":
        return np.asarray(_as_rgb(image, profile)), None
    if image.has_transparency_data:
        image = image.convert("LA" if image.mode in ("1", "L", "LA") else "RGBA")
    elif image.mode not in ("1", "L", "RGB", "F") and not image.mode.startswith("I"):
        image = image.convert("RGB")
    samples = np.asarray(image)
    return samples.clip(0, 65535).astype(np.uint16) if image.mode == "I" else samples, profile


def _deep(kind: str | None, data: bytes) -> np.ndarray | None:
    """The samples of a file with more than 8 bits, over the range of 16."""
    if kind == "PPM" and (header := _NETPBM_HEADER.match(data)) and int(header[4]) > 255:
        shape = (int(header[3]), int(header[2]), 3 if header[1] in b"36" else 1)
        body = data[header.end() :]
        flat = np.frombuffer(body, ">u2", np.prod(shape)) if header[1] in b"56" else np.array(body.split(), np.uint16)
        return widened(flat.reshape(shape), int(header[4]))
    if kind == "JPEG2000" and 8 < (bits := data[data.index(b"\xff\x4f\xff\x51") + 42] + 1) <= 16:  # the SIZ marker's
        return widened(imagecodecs.jpeg2k_decode(data), 2**bits - 1)
    if kind == "AVIF" and (flags := data[data.index(b"av1C") + 6]) & 0x40:  # high_bitdepth, then twelve_bit
        return widened(imagecodecs.avif_decode(data), 4095 if flags & 0x20 else 1023)
    return None


def _as_rgb(image: Image.Image, profile: bytes | None) -> Image.Image:
    """PNG has no CMYK: the inks become sRGB, through the picture's profile if it has a sound one."""
    try:
        source = ImageCms.ImageCmsProfile(io.BytesIO(profile or b""))
        converted = ImageCms.profileToProfile(image, source, ImageCms.createProfile("sRGB"), outputMode="RGB")
    except (OSError, ImageCms.PyCMSError):
        converted = None
    return converted or image.convert("RGB")


def read_heif(data: bytes) -> Picture:
    """The primary picture. The decoder turns it upright, and widens 10 or 12 bits to 16."""
    import pillow_heif

    file: Any = pillow_heif.open_heif(io.BytesIO(data), convert_hdr_to_8bit=False)
    check_size(*file.size)
    exif = metadata.kept(metadata.parsed(file.info.get("exif")))
    tags = file.info.get("nclx_profile")
    colour = colour_tag_chunks(tags["color_primaries"], tags["transfer_characteristics"]) if tags else ()
    profile = file.info.get("icc_profile")
    return from_samples(np.asarray(file), file.has_alpha, profile=profile, colour_chunks=colour, exif=exif)
