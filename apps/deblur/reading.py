"""Reads picture files, by their content and not their name: imagecodecs for PNG, tifffile for TIFF, else Pillow."""

import io
import logging
import struct
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from PIL import Image, ImageCms, UnidentifiedImageError

from .errors import FileError
from .picture import Picture, from_samples
from .plan import is_tiff

PIXEL_LIMIT = 200_000_000
PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_ORIENTATION = 274

Image.MAX_IMAGE_PIXELS = None  # our own limit applies, with our own message
for _library in ("tifffile", "imagecodecs"):
    logging.getLogger(_library).setLevel(logging.CRITICAL)


def read_picture(path: Path) -> Picture:
    try:
        with path.open("rb") as file:
            head = file.read(32)
        if not head:
            raise FileError("the file is empty")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if head.startswith(PNG_SIGNATURE):
                return _read_png(path, head)
            return _read_tiff(path) if is_tiff(head) else _read_other(path)
    except (FileError, MemoryError):
        raise
    except UnidentifiedImageError:
        raise FileError("not a picture in a format that can be read") from None
    except Exception as error:  # each decoder has errors of its own
        if isinstance(error, OSError) and error.strerror:
            raise FileError(error.strerror.lower()) from None
        raise FileError(f"the picture is damaged or cut short ({error})") from None


def _check_header(width: int, height: int, pages: int = 1) -> None:
    if width * height > PIXEL_LIMIT:
        raise FileError(f"{width} x {height} pixels is above the limit of {PIXEL_LIMIT // 10**6} megapixels")
    if pages > 1:
        raise FileError(f"it has {pages} pages or frames; save each as a file of its own")


def _upright(samples: np.ndarray, orientation: object) -> np.ndarray:
    """Applies an EXIF orientation."""
    if orientation in (5, 6, 7, 8):
        samples = samples.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        samples = samples[:, ::-1]
    return samples[::-1] if orientation in (3, 4, 7, 8) else samples


def png_chunks(data: bytes) -> Iterator[tuple[bytes, memoryview]]:
    """Each chunk's kind, and the whole chunk with its length and checksum."""
    place = len(PNG_SIGNATURE)
    while place + 12 <= len(data):
        length, kind = struct.unpack_from(">I4s", data, place)
        yield kind, memoryview(data)[place : place + length + 12]
        place += length + 12


def _read_png(path: Path, head: bytes) -> Picture:
    width, height, depth, colour_type = struct.unpack_from(">IIBB", head, 16)
    _check_header(width, height)
    data = path.read_bytes()
    chunks = dict(png_chunks(data))
    with Image.open(io.BytesIO(data)) as header:
        _check_header(width, height, getattr(header, "n_frames", 1))
        profile, dpi = header.info.get("icc_profile"), header.info.get("dpi")
        header.verify()
    exif = Image.Exif()
    if b"eXIf" in chunks:
        exif.load(bytes(chunks[b"eXIf"][8:-4]))
    samples = np.atleast_3d(_upright(imagecodecs.png_decode(data), exif.get(_ORIENTATION)))
    bits = None
    if colour_type == 0 and depth < 8 and samples.shape[2] == 1:
        samples, bits = samples >> (8 - depth), depth
    kept = tuple(bytes(chunks[kind]) for kind in (b"gAMA", b"cHRM", b"sRGB", b"cICP") if kind in chunks)
    return from_samples(samples, samples.shape[2] in (2, 4), bits, profile=profile, colour_chunks=kept, dpi=dpi)


def _read_tiff(path: Path) -> Picture:
    with tifffile.TiffFile(path) as file:
        page: Any = file.pages[0]
        # Thumbnails are no pages, and ImageJ may describe a whole stack on its first page.
        pages = sum(not getattr(other, "is_reduced", False) for other in file.pages)
        pages = max(pages, page.imagedepth, (file.imagej_metadata or {}).get("images", 1))
        _check_header(page.imagewidth, page.imagelength, pages)
        kind, bits = tifffile.PHOTOMETRIC(page.photometric).name, page.bitspersample
        if page.is_reduced or kind in ("CFA", "LINEAR_RAW"):
            raise FileError("it is a camera's raw file or a preview; export it as TIFF or PNG first")
        is_jpeg = page.compression in (6, 7)  # its decoder turns YCbCr into RGB
        if kind not in ("MINISBLACK", "MINISWHITE", "RGB", "PALETTE", "SEPARATED") and not is_jpeg:
            raise FileError(f"its colour model ({kind}) is not supported; save it as RGB")
        samples = page.asarray()
        samples = np.moveaxis(samples, 0, -1) if page.axes[0] == "S" else np.atleast_3d(samples)
        samples = _upright(samples, page.tags.valueof(_ORIENTATION))
        extra = int(page.extrasamples[-1]) if page.extrasamples else None
        has_alpha = extra in (1, 2) or (kind == "RGB" and samples.shape[2] == 4)
        if kind == "PALETTE":
            table = page.colormap.T
            colours = (table >> 8 if table.max() > 255 else table).astype(np.uint8)[samples[..., 0].astype(int)]
            samples, bits = np.dstack([colours, samples[..., 1:]]), 8
        elif kind == "MINISWHITE":
            samples = samples.astype(np.uint8) if samples.dtype == bool else samples
            samples[..., 0] = (1 if samples.dtype.kind == "f" else 2**bits - 1) - samples[..., 0]
        if extra == 1:
            samples = _unmultiplied(samples, bits)
        dpi = page.get_resolution(2) if page.resolutionunit in (2, 3) else None
        profile = page.tags.valueof(34675)
    return from_samples(samples, has_alpha, bits, is_tiff=True, is_cmyk=kind == "SEPARATED", profile=profile, dpi=dpi)


def _unmultiplied(samples: np.ndarray, bits: int) -> np.ndarray:
    is_float, alpha = samples.dtype.kind == "f", samples[..., -1:].astype(np.float32)
    opaque = 1 if is_float else 2**bits - 1
    colour = samples[..., :-1] * (opaque / np.where(alpha > 0, alpha, np.inf))
    samples[..., :-1] = colour if is_float else colour.round().clip(0, opaque)
    return samples


def _read_other(path: Path) -> Picture:
    with Image.open(path) as opened:
        # The further frames of a camera's JPEG are previews and gain maps.
        _check_header(*opened.size, 1 if opened.format == "MPO" else getattr(opened, "n_frames", 1))
        profile, dpi = opened.info.get("icc_profile"), opened.info.get("dpi")
        image: Image.Image = opened
        if image.mode == "CMYK":
            image, profile = _as_rgb(image, profile), None
        elif image.has_transparency_data:
            image = image.convert("LA" if image.mode in ("1", "L", "LA") else "RGBA")
        elif image.mode not in ("1", "L", "RGB", "F") and not image.mode.startswith("I"):
            image = image.convert("RGB")
        samples = _upright(np.asarray(image), opened.getexif().get(_ORIENTATION))
        if image.mode == "I":  # 16-bit grey, which Pillow widens
            samples = samples.clip(0, 65535).astype(np.uint16)
        return from_samples(samples, image.mode in ("LA", "RGBA"), profile=profile, dpi=dpi)


def _as_rgb(image: Image.Image, profile: bytes | None) -> Image.Image:
    """PNG has no CMYK: the inks become sRGB, through the picture's profile if it has a sound one."""
    try:
        source = ImageCms.ImageCmsProfile(io.BytesIO(profile or b""))
        converted = ImageCms.profileToProfile(image, source, ImageCms.createProfile("sRGB"), outputMode="RGB")
    except (OSError, ImageCms.PyCMSError):
        converted = None
    return converted or image.convert("RGB")
