"""Reads a kernel from a picture, a .npy file or a table."""

from pathlib import Path

import numpy as np

from ..errors import FileError
from .kinds import is_picture
from .picture import Picture
from .psf import as_meant
from .reading import read_pages
from .tables import decoded, parse_table

_MOST_WEIGHTS = 2**26  # beyond any picture-sized kernel in use
_LONGEST_TABLE = 32 * 2**20  # bytes: a 1,024 x 1,024 table as NumPy writes it


def read_kernel(path: Path, as_is: bool = False) -> tuple[np.ndarray, list[str]]:
    """The weights (H, W) or (Z, H, W) at any scale, and what had to be assumed to get them."""
    notes: list[str] = []
    try:
        with path.open("rb") as file:
            head = file.read(4096)
        is_array = head.startswith(b"\x93NUMPY")
        is_binary = b"\0" in head or not head.isascii() or head.startswith((b"P", b"SIMPLE"))
        is_drawn = not is_array and is_picture(path) and is_binary
        if is_array:
            weights = _read_array(path)
        elif is_drawn:
            weights = _read_pages(path)
        elif path.stat().st_size > _LONGEST_TABLE:
            raise FileError(f"a table may be no larger than the limit of {_LONGEST_TABLE >> 20} MiB; save it as .npy")
        else:
            weights = parse_table(decoded(path.read_bytes()), notes)
    except OSError as error:
        raise FileError(str(error.strerror).lower()) from None
    if not np.isfinite(weights).all():
        raise FileError("the kernel has a NaN or infinite entry")
    if not weights.any():
        raise FileError("the kernel is all zero")
    if not as_is:
        weights = as_meant(weights, is_drawn, notes)
    if weights.sum() <= 0:
        raise FileError("the kernel's sum is zero or negative")
    return weights, notes


def _read_pages(path: Path) -> np.ndarray:
    pages = read_pages(path)
    if len(pages) == 1:
        return _brightness(pages[0])
    if len(pages[0].layout.axes) != 1:
        raise FileError(f"its {len(pages)} pages are not one z-stack; save the PSF of one channel")
    return np.stack([_brightness(page) * (page.white - page.black) for page in pages])


def _brightness(picture: Picture) -> np.ndarray:
    weights = picture.values.mean(0, dtype=np.float64) + picture.black / (picture.white - picture.black)
    return weights if picture.alpha is None else _over_ground(weights, picture.alpha)


def _over_ground(weights: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Black ink on a transparent ground has its weights in the alpha channel."""
    return weights * alpha if (weights * alpha).any() else alpha * (alpha.min() < alpha.max()) * 1.0


def _read_array(path: Path) -> np.ndarray:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)  # mapping checks the header against the file's size
    except (ValueError, EOFError, OverflowError, SyntaxError) as error:
        raise FileError(f"not a readable array of numbers ({error})") from None
    weights = np.atleast_2d(array if array.ndim <= 2 else array.squeeze())
    if weights.ndim > 3 or weights.dtype.kind not in "buif" or not 0 < weights.size <= _MOST_WEIGHTS:
        raise FileError(
            f"a kernel is a table or a stack of real numbers, but this array is {array.dtype} of shape {array.shape}"
        )
    return np.array(weights, np.float64)
