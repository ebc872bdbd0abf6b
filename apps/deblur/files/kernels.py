"""Reads a kernel from a picture, a .npy file or a table."""

from pathlib import Path

import numpy as np

from ..errors import FileError
from .kinds import is_picture
from .psf import as_meant
from .reading import read_picture
from .tables import decoded, parse_table

_MOST_WEIGHTS, _LONGEST_TABLE = 2**26, 2**28  # entries and bytes: beyond any picture-sized kernel in use


def read_kernel(path: Path) -> tuple[np.ndarray, list[str]]:
    """The weights at any scale, and what had to be assumed to get them."""
    notes: list[str] = []
    try:
        with path.open("rb") as file:
            head = file.read(4096)
        if head.startswith(b"\x93NUMPY"):
            weights = _read_array(path)
        elif is_picture(path) and (b"\0" in head or not head.isascii() or head.startswith((b"P", b"SIMPLE"))):
            picture = read_picture(path)
            weights = picture.values.mean(0, dtype=np.float64) + picture.black / (picture.white - picture.black)
            weights = weights if picture.alpha is None else _over_ground(weights, picture.alpha)
        elif path.stat().st_size > _LONGEST_TABLE:
            raise FileError("it is no picture or .npy file, and too long for a table")
        else:
            weights = parse_table(decoded(path.read_bytes()), notes)
    except OSError as error:
        raise FileError(str(error.strerror).lower()) from None
    if not np.isfinite(weights).all():
        raise FileError("the kernel has a NaN or infinite entry")
    if not weights.any():
        raise FileError("the kernel is all zero")
    weights = as_meant(weights, notes)
    if weights.sum() <= 0:
        raise FileError("the kernel's sum is zero or negative")
    return weights, notes


def _over_ground(weights: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Black ink on a transparent ground has its weights in the alpha channel."""
    return weights * alpha if (weights * alpha).any() else alpha * (alpha.min() < alpha.max()) * 1.0


def _read_array(path: Path) -> np.ndarray:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)  # mapping checks the header against the file's size
    except (ValueError, EOFError, OverflowError, SyntaxError) as error:
        raise FileError(f"not a readable array of numbers ({error})") from None
    weights = np.atleast_2d(array if array.ndim <= 2 else array.squeeze())
    if weights.ndim != 2 or weights.dtype.kind not in "buif" or not 0 < weights.size <= _MOST_WEIGHTS:
        raise FileError(f"a kernel is a table of real numbers, but this array is {array.dtype} of shape {array.shape}")
    return np.array(weights, np.float64)
