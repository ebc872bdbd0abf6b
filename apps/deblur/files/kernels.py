"""Reads a kernel from a picture, a .npy file or a table."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import FileError
from .kinds import is_picture, microscope_format
from .picture import Layout, Picture
from .psf import Reading, as_meant, upside_down
from .reading import read_pages
from .tables import decoded, parse_table

_MOST_WEIGHTS = 2**26  # beyond any picture-sized kernel in use
_LONGEST_TABLE = 32 * 2**20  # bytes: a 1,024 x 1,024 table as NumPy writes it


class KernelFile(NamedTuple):
    channels: list[np.ndarray]  # each (H, W) or (Z, H, W), at any scale. One serves all channels
    notes: list[str]  # what had to be assumed to get them
    layout: Layout
    is_upright: bool  # or else it is bare numbers, whose rows are in the order in which the picture stores its own
    is_estimate: bool = False  # one that the command has saved


def read_kernel(path: Path, as_is: bool = False) -> KernelFile:
    try:
        if microscope_format(path) or _is_drawn(path):
            return _from_pages(read_pages(path), as_is)
        given = _read_numbers(path)
    except OSError as error:
        raise FileError(str(error.strerror).lower()) from None
    is_saved = path.name.endswith("_kernel.npy") and np.isclose(given.weights.sum(), 1)
    weights, notes = _checked(given, as_is or is_saved, is_picture=False)
    return KernelFile([weights], list(notes), Layout(), bool(is_saved), bool(is_saved))


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4096)


def _is_drawn(path: Path) -> bool:
    head = _head(path)
    is_binary = b"\0" in head or not head.isascii() or head.startswith((b"P", b"SIMPLE"))
    return not head.startswith(b"\x93NUMPY") and is_picture(path) and is_binary


def _read_numbers(path: Path) -> Reading:
    if _head(path).startswith(b"\x93NUMPY"):
        return Reading(_read_array(path))
    if path.stat().st_size > _LONGEST_TABLE:
        raise FileError(f"a table may be no larger than the limit of {_LONGEST_TABLE >> 20} MiB; save it as .npy")
    return parse_table(decoded(path.read_bytes()))


def _checked(given: Reading, as_is: bool, is_picture: bool) -> Reading:
    if not np.isfinite(given.weights).all():
        raise FileError("the kernel has a NaN or infinite entry")
    if not given.weights.any():
        raise FileError("the kernel is all zero")
    reading = given if as_is else as_meant(given, is_picture)
    if reading.weights.sum() <= 0:
        raise FileError("the kernel's sum is zero or negative")
    return reading


def _from_pages(pages: list[Picture], as_is: bool) -> KernelFile:
    if unit := pages[0].fits_unit:  # further units hold the same PSF, sampled or distorted in other ways
        pages = pages[: math.prod(unit.pages)]
        layout = Layout("Q" * len(unit.pages), unit.pages, pixel_angles=pages[0].layout.pixel_angles)
    else:
        layout = pages[0].layout
    if any(page.blank is not None for page in pages):
        raise FileError("the kernel has a NaN or infinite entry")
    if len(pages) == 1:
        channels = [_brightness(pages[0])]
    else:
        planes = [_brightness(page) * (page.white - page.black) for page in pages]
        channels = [np.stack([planes[number] for number in stack]) for stack in _stacks(layout, len(pages))]
    if not pages[0].fits_headers:
        readings = [_checked(Reading(weights), as_is, is_picture=True) for weights in channels]
    else:  # its centre is counted in the order in which its rows are stored
        stored = [_checked(Reading(np.flip(weights, -2)), as_is, is_picture=True) for weights in channels]
        readings = [reading._replace(weights=upside_down(reading.weights)) for reading in stored]
    notes = dict.fromkeys(note for reading in readings for note in reading.notes)
    return KernelFile([reading.weights for reading in readings], list(notes), layout, is_upright=True)


def _stacks(layout: Layout, count: int) -> np.ndarray:
    """The pages of each channel."""
    if len(layout.axes) == 1:
        return layout.pages()[None]
    if len(layout.axes) == 2 and "C" in layout.axes and "T" not in layout.axes:
        return np.moveaxis(layout.pages(), layout.axes.index("C"), 0)
    raise FileError(f"its {count} pages are neither one z-stack nor one for each channel")


def _brightness(picture: Picture) -> np.ndarray:
    weights = picture.values.mean(0, dtype=np.float64) + picture.black / (picture.white - picture.black)
    return weights if picture.alpha is None else _over_ground(weights, picture.alpha)


def _over_ground(weights: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Black ink on a transparent ground has its weights in the alpha channel."""
    visible = weights * alpha
    is_ink = not visible.any() and alpha.min() < alpha.max()
    return alpha.astype(np.float64) if is_ink else visible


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
