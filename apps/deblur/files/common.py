"""The formats that Pillow opens, with all the bits that it would drop, and HEIC."""

import io
import math
from typing import Any

import imagecodecs
import numpy as np
from PIL import Image, ImageCms

from ..errors import FileError
from . import metadata
from .picture import Picture, check_size, from_samples, widened
from .png import colour_tag_chunks

_JPEG_END = b"\xff\xd9"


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
        samples = _deep(opened, data)
        if samples is None:
            samples, profile = _usual(opened, profile)
        samples = np.atleast_3d(metadata.upright(samples, exif.get(metadata.ORIENTATION)))
        return from_samples(
            samples,
            samples.shape[2] in (2, 4),
            profile=profile,
            colour_chunks=_colour_tags(_container(data).info) if opened.format == "AVIF" else (),
            dpi=metadata.upright_pair(opened.info.get("dpi"), exif.get(metadata.ORIENTATION)),
            exif=metadata.kept(exif),
        )


def _container(data: bytes) -> Any:
    """Of HEIC, and of AVIF, whose depth and colour tags Pillow does not report. No pixel is decoded yet."""
    import pillow_heif

    return pillow_heif.open_heif(io.BytesIO(data), convert_hdr_to_8bit=False)


def _colour_tags(info: dict[str, Any]) -> tuple[bytes, ...]:
    tags = info.get("nclx_profile")
    return colour_tag_chunks(tags["color_primaries"], tags["transfer_characteristics"]) if tags else ()


def _usual(image: Image.Image, profile: bytes | None) -> tuple[np.ndarray, bytes | None]:
    if image.mode == "CMYK":
        return np.asarray(_as_rgb(image, profile)), None
    if image.has_transparency_data:
        image = image.convert("LA" if image.mode in ("1", "L", "LA") else "RGBA")
    elif image.mode not in ("1", "L", "RGB", "F") and not image.mode.startswith("I"):
        image = image.convert("RGB")
    samples = np.asarray(image)
    return samples.clip(0, 65535).astype(np.uint16) if image.mode == "I" else samples, profile


def _deep(image: Any, data: bytes) -> np.ndarray | None:
    """The samples of a file whose further bits Pillow would drop, over the range of 16. It keeps those of grey."""
    if image.format == "AVIF" and (bits := _container(data).info["bit_depth"]) > 8:
        return widened(imagecodecs.avif_decode(data), 2**bits - 1)
    if image.format == "PPM" and image.mode == "RGB" and image.tile[0].codec_name != "raw":
        codec, _, offset, (_, top) = image.tile[0]
        if top > 255:
            count = 3 * image.height * image.width
            flat = (
                np.frombuffer(data, ">u2", count, offset) if codec == "ppm" else np.array(data[offset:].split(), "u2")
            )
            return widened(flat.reshape(image.height, image.width, 3), top)
    if image.format == "JPEG2000" and (samples := imagecodecs.jpeg2k_decode(data)).dtype == np.uint16:
        # Neither library tells the depth, but Pillow shifts the samples to its own.
        shifted = np.asarray(image)
        means = shifted.mean() + 1e-9, samples.mean() + 1e-9
        bits = 8 * shifted.itemsize + round(math.log2(means[1] / means[0]))
        return widened(samples, 2 ** min(max(bits, 9), 16) - 1)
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
    file = _container(data)
    check_size(*file.size)
    exif = metadata.kept(metadata.parsed(file.info.get("exif")))
    colour = _colour_tags(file.info)
    profile = file.info.get("icc_profile")
    return from_samples(np.asarray(file), file.has_alpha, profile=profile, colour_chunks=colour, exif=exif)
