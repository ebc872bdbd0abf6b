"""Reads a picture file by its content, not its name."""

import logging
import warnings
from pathlib import Path

from PIL import Image, UnidentifiedImageError

from ..errors import FileError
from . import kinds
from .common import read_common, read_heif
from .fits import read_fits
from .instruments import read_microscope, read_raw
from .picture import Picture
from .png import read_png
from .tiff import read_tiff

Image.MAX_IMAGE_PIXELS = None  # our own limit applies, with our own message
for _library in ("tifffile", "imagecodecs"):
    logging.getLogger(_library).setLevel(logging.CRITICAL)


def read_pages(path: Path) -> list[Picture]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _pages(path)
    except (FileError, MemoryError):
        raise
    except UnidentifiedImageError:
        raise FileError("not a picture in a format that can be read") from None
    except Exception as error:  # each decoder has errors of its own
        if isinstance(error, OSError) and error.strerror:
            raise FileError(error.strerror.lower()) from None
        raise FileError(f"the picture is damaged or cut short ({error})") from None


def _pages(path: Path) -> list[Picture]:
    if path.is_dir() and kinds.microscope_format(path):
        return read_microscope(path)
    with path.open("rb") as file:
        head = file.read(32)
    if not head:
        raise FileError("the file is empty")
    if head.startswith(kinds.PNG_SIGNATURE):
        return [read_png(path.read_bytes())]
    if kinds.is_raw(path) and not head.startswith(b"\xff\xd8"):
        return [read_raw(path)]
    if kinds.is_tiff(head):
        return read_tiff(path)
    if kinds.is_fits(head) or kinds.is_packed_fits(path):
        return read_fits(path)
    if kinds.is_heif(head):
        return [read_heif(path.read_bytes())]
    if kinds.microscope_format(path):
        return read_microscope(path)
    if kinds.is_hdf5(head):
        raise FileError("HDF5 files, such as those of Imaris, are not supported; export it as OME-TIFF")
    Image.open(path).close()  # a large file that is no picture is refused before it is read
    return [read_common(path.read_bytes())]
