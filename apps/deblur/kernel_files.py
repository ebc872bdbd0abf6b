"""Reads a kernel from a picture, a .npy file, or text as people save it."""

import codecs
import csv
import re
import unicodedata
from pathlib import Path

import numpy as np

from .errors import FileError
from .plan import is_picture
from .reading import read_picture

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
_COMMENT = re.compile(r"#(?![A-Z/0]{3,7}[!?]|N/A|NV\b)")  # a spreadsheet's error, such as #DIV/0!, is a cell
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_kernel(path: Path) -> np.ndarray:
    """The weights as they are stored, at any scale."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise FileError(str(error.strerror).lower()) from None
    if data.startswith(b"\x93NUMPY"):
        weights = _read_array(path)
    elif is_picture(path) and (b"\0" in data or not data.isascii() or data[:1] == b"P"):
        picture = read_picture(path)
        weights = picture.values.mean(0, dtype=np.float64) + picture.black / (picture.white - picture.black)
        weights = weights if picture.alpha is None else weights * picture.alpha
    else:
        weights = parse_table(_decoded(data))
    if not np.isfinite(weights).all():
        raise FileError("the kernel has a NaN or infinite entry")
    if not weights.any():
        raise FileError("the kernel is all zero")
    if weights.sum() <= 0:
        raise FileError("the kernel's sum is zero or negative")
    return weights


def _read_array(path: Path) -> np.ndarray:
    try:
        array = np.load(path, allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise FileError(f"not a readable array of numbers ({error})") from None
    weights = np.atleast_2d(array if array.ndim <= 2 else array.squeeze())
    if weights.ndim != 2 or weights.dtype.kind not in "buif":
        raise FileError(f"a kernel is a table of real numbers, but this array is {array.dtype} of shape {array.shape}")
    return weights.astype(np.float64)


def _decoded(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data:  # UTF-16 without its mark
        encoding = "utf-16-be" if data[0::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")  # the code page can matter only to a title
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    return re.sub("[\ufeff\u200b\x1a]", "", text)


def parse_table(text: str) -> np.ndarray:
    """Rows of numbers. Lines of words before them are a title, and `#` starts a comment."""
    lines = [(number, _COMMENT.split(line)[0].strip()) for number, line in enumerate(text.splitlines(), 1)]
    lines = [(number, line) for number, line in lines if re.search(r"[^\s,;|\"'\[\]]", line)]
    width = len(_cells(lines[-1][1])) if lines else 0
    while lines and _is_title(lines[0][1], width):
        del lines[0]
    if not lines:
        raise FileError("it holds no rows of numbers, and is no picture or .npy file")
    rows = [(number, cells) for (number, _), cells in zip(lines, _split([line for _, line in lines]), strict=True)]
    for number, cells in rows:
        if bad := [cell for cell in cells if not _NUMBER.fullmatch(cell)]:
            raise FileError(
                f"line {number}: {bad[0][:30]!r} is not a number" if bad[0] else f"line {number}: a cell is empty"
            )
        if len(cells) != len(rows[0][1]):
            raise FileError(f"line {number} has {len(cells)} numbers, but line {rows[0][0]} has {len(rows[0][1])}")
    table = np.array([cells for _, cells in rows], dtype=np.float64)
    if min(table.shape) > 2 and table[1:, :].any() and _counts_up(table[0]):
        raise FileError(
            f"line {rows[0][0]} counts the columns, so it looks like a header; delete it or start it with #"
        )
    return table


def _counts_up(row: np.ndarray) -> bool:
    return bool((row == np.arange(len(row))).all())


def _cells(line: str) -> list[str]:
    """Roughly, before the separator is known."""
    marks = r"[\s;|\"'\[\]]+" if re.search(r"[;|\t]|\d,\d+ +[-+\d]", line) else r"[\s,\"'\[\]]+"
    return [cell.replace(",", ".") for cell in re.split(marks, line) if cell]


def _is_title(line: str, width: int) -> bool:
    """A line that starts with a word, or is mostly words. A row with one bad cell is neither, and is refused."""
    cells = _cells(line)
    words = [not _NUMBER.fullmatch(cell) for cell in cells]
    if sum(words) == 1 and len(cells) > max(width - 1, 2):
        return False
    return 2 * sum(words) > len(words) or bool(words[0] and re.match(r"[^\W\d]{3}", cells[0]))


def _split(lines: list[str]) -> list[list[str]]:
    """The cells of each line. A comma is a decimal mark wherever something else separates the cells."""
    lines = [re.sub(r"^\[+|\]+[,;]?$", "", line).strip() for line in lines]
    body = "\n".join(line.rstrip(";, ") for line in lines)
    separator = next((mark for mark in ";|" if mark in body), None)
    if separator is None and not re.search(r"\d[\"']?[ \t]+[\"']?[-+.\d]", body):
        separator = ","
        if all(re.fullmatch(r"[-+]?0,\d+([eE][-+]?\d+)?", line) for line in lines):
            separator = ";"  # one column with decimal commas
    if separator is None and re.search(r"\d\t\t+\d", body):
        separator = "\t"
    rows = [
        next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if separator else line.split()
        for line in lines
    ]
    rows = [[cell.strip(" \t\"';,").replace(",", ".") for cell in row] for row in rows]
    # Spreadsheets pad a table with empty columns.
    for row in rows:
        while not row[-1]:
            row.pop()
    margin = min(next(i for i, cell in enumerate(row) if cell) for row in rows)
    return [row[margin:] for row in rows]
