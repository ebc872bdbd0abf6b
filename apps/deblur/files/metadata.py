"""EXIF: the orientation that it asks for, and the rest, which goes on to the result."""

from typing import Any

import numpy as np
from PIL import ExifTags, Image

ORIENTATION = ExifTags.Base.Orientation
# In a TIFF, tags that describe the picture lie among those that describe the file.
TEXT_TAGS = [ExifTags.Base[name] for name in ("Make", "Model", "DateTime", "Artist", "Copyright")]
_DIRECTORIES = ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo
_ACROSS_AND_DOWN = [
    (ExifTags.Base.XResolution, ExifTags.Base.YResolution),
    (ExifTags.Base.FocalPlaneXResolution, ExifTags.Base.FocalPlaneYResolution),
    (ExifTags.Base.ImageWidth, ExifTags.Base.ImageLength),
    (ExifTags.Base.ExifImageWidth, ExifTags.Base.ExifImageHeight),
]
_TRANSPOSING = (5, 6, 7, 8)  # the orientations that swap rows and columns


def parsed(source: bytes | Image.Image | None) -> Image.Exif:
    """Empty if it is unreadable: the pixels may be sound all the same."""
    try:
        exif = source.getexif() if isinstance(source, Image.Image) else Image.Exif()
        if isinstance(source, bytes):
            exif.load(source)
        for directory in _DIRECTORIES:
            exif.get_ifd(directory)
    except Exception:  # the parser has no error of its own
        return Image.Exif()
    return exif


def kept(exif: Image.Exif, is_tiff: bool = False) -> bytes | None:
    """For the upright result, and without the blurred thumbnail."""
    try:
        copy = Image.Exif()
        for tag in set(exif) - {ORIENTATION}:
            if tag in _DIRECTORIES:
                copy[tag] = {key: value for key, value in exif.get_ifd(tag).items() if key != ExifTags.IFD.Interop}
            elif tag in TEXT_TAGS or not is_tiff:
                copy[tag] = exif[tag]
        if exif.get(ORIENTATION) in _TRANSPOSING:
            _swap_across_and_down(copy)
            _swap_across_and_down(copy.get(ExifTags.IFD.Exif, {}))
        return copy.tobytes() if len(copy) else None
    except Exception:  # a value of the wrong type cannot be written
        return None


def _swap_across_and_down(tags: Any) -> None:
    for across, down in _ACROSS_AND_DOWN:
        if across in tags and down in tags:
            tags[across], tags[down] = tags[down], tags[across]


def upright_pair(pair: Any, orientation: object) -> Any:
    """Resolutions across and down, or None, for the upright picture."""
    return tuple(reversed(pair)) if pair and orientation in _TRANSPOSING else pair


def upright(samples: np.ndarray, orientation: object) -> np.ndarray:
    """Applies an EXIF orientation."""
    if orientation in _TRANSPOSING:
        samples = samples.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        samples = samples[:, ::-1]
    return samples[::-1] if orientation in (3, 4, 7, 8) else samples
