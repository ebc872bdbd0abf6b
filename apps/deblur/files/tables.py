"""Tables of numbers, as people, spreadsheets, R and pandas save them."""

import csv
import json
import re
import unicodedata
from typing import Any

import numpy as np

from ..errors import FileError
from .psf import Reading

_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
_COMMENT = re.compile(r"#(?![A-Z/0]{3,7}[!?]|N/A|NV\b)")  # a spreadsheet's error, such as #DIV/0!, is a cell
_MOST_LINES = 20_000
_LONGEST_LINE = 500_000  # characters
_LONGEST_CELL = 400  # a float's digits end before this
_SMALL_TABLE = 50_000  # characters: a larger one is read by NumPy
_SAMPLE_LINES = 4
_DECIMAL_RULES = ({",": "."}, {",": ""}, {".": "", ",": "."})  # for decimal commas, and for either mark of thousands
Lines = list[tuple[int, str]]  # with their numbers
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d+)?") for mark, other in (",.", ".,")}


def decoded(data: bytes) -> str:
    """UTF-8, 16 or 32. Another code page can matter only to a title, or as a mark of thousands."""
    return data.decode(json.detect_encoding(data), errors="replace")


def _in_plain_signs(text: str) -> str:
    if text.isascii() and "'" not in text:
        return text.replace("\x1a", "")
    # These only ever group thousands.
    text = re.sub("[\u00a0\u202f\u2009'\u2019\ufffd](?<=\\d.)(?=\\d{3}(?!\\d))", "", text)
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    return re.sub("[\ufeff\u200b\x1a]", "", text)


def parse_table(text: str) -> Reading:
    """Rows of numbers. Lines of words before them are a title, and `#` starts a comment."""
    text = _in_plain_signs(text)
    if text.count("\n") > _MOST_LINES or text.count("\r") > _MOST_LINES:
        raise FileError(f"it has more than {_MOST_LINES:,} lines, which is above the limit for a table")
    if max(map(len, text.splitlines()), default=0) > _LONGEST_LINE:
        raise FileError(
            f"it has a line of more than {_LONGEST_LINE:,} characters, which is above the limit for a table"
        )
    lines = [(number, _COMMENT.split(line)[0].strip()) for number, line in enumerate(text.splitlines(), 1)]
    lines = [(number, line) for number, line in lines if not line.startswith("```")]  # as pasted from Markdown
    lines = [(number, line) for number, line in lines if re.search(r"[^\s,;|\"'\[\]]", line)]
    width = len(_cells(lines[-1][1])) if lines else 0
    count = len(lines)
    while lines and (_is_title(lines[0][1], width) or _numbers_the_columns(lines[0][1], width)):
        del lines[0]
    if not lines:
        raise FileError("it holds no rows of numbers, and is no picture or .npy file")
    reading = _cell_by_cell(lines) if len(text) <= _SMALL_TABLE else _in_bulk(lines)
    table = reading.weights
    if min(table.shape) > 2 and table[1:, :].any() and _counts_up(table[0]):
        raise FileError(
            f"line {lines[0][0]} counts the columns, so it looks like a header; delete it or start it with #"
        )
    if min(table.shape) > 2 and any(_counts_up(table[:, 0] - first) for first in (0, 1)):
        if len(lines) < count:
            return reading.then(table[:, 1:], "its first column numbers the rows")
        if len(table) > 4:
            raise FileError(
                "its first column counts the rows, so it looks like an index; delete it, or keep the header"
            )
    if len(table) > table.shape[1] and all(
        line.rstrip(" ").endswith((",", ";", "\t")) for line in text.strip("\r\n").splitlines()
    ):
        return reading.then(table, "its empty last column is padding")
    return reading


def _cell_by_cell(lines: Lines) -> Reading:
    """Slow, but it understands most, and names the first fault."""
    for number, line in lines:
        if re.search(rf"(?<![^\s,;|])[^\s,;|]{{{_LONGEST_CELL}}}", line):
            raise FileError(f"line {number}: a cell has more than {_LONGEST_CELL} characters")
    rows, notes = _plain(_split([line for _, line in lines]))
    for (number, _), cells in zip(lines, rows, strict=True):
        for cell in cells:
            if not _NUMBER.fullmatch(cell):
                cause = f"{cell[:30]!r} is not a number" if cell else "a cell is empty"
                raise FileError(f"line {number}: {cause}")
        if len(cells) != len(rows[0]):
            raise FileError(f"line {number} has {len(cells)} numbers, but line {lines[0][0]} has {len(rows[0])}")
    return Reading(np.array(rows, dtype=np.float64), notes)


def _in_bulk(lines: Lines) -> Reading:
    """A few lines are read cell by cell. NumPy reads all, by the replacements under which it agrees on those few."""
    longest = sorted(lines, key=lambda line: len(line[1]))[-_SAMPLE_LINES:]  # they hold the peak, and so any marks
    sample = sorted({lines[0], lines[-1], *longest})
    expected, notes = _cell_by_cell(sample)
    for rule in ({",": " "}, *_DECIMAL_RULES):
        replacements = str.maketrans(dict.fromkeys(";|\"'[]", " ") | rule)
        if np.array_equal(_loaded(sample, replacements), expected, equal_nan=True):
            table = _loaded(lines, replacements)
            if table.size:
                return Reading(table, notes)
            faulty = next(line for line in lines if _loaded([line], replacements).shape[1] != expected.shape[1])
            _cell_by_cell(sorted({*sample, faulty}))  # raises, with the cause
            break
    return _cell_by_cell(lines)


def _loaded(lines: Lines, replacements: dict[int, Any]) -> np.ndarray:
    """Empty if NumPy cannot read them."""
    try:
        return np.loadtxt([line.translate(replacements) for _, line in lines], comments=None, ndmin=2)
    except ValueError:
        return np.empty((0, 0))


def _numbers_the_columns(line: str, width: int) -> bool:
    """The header that pandas gives an array: no name for the index, then 0, 1, 2, ..."""
    return width > 2 and _cells(line) == [str(column) for column in range(width - 1)]


def _plain(rows: list[list[str]]) -> tuple[list[list[str]], tuple[str, ...]]:
    """Cells without marks of thousands, and with a point as the decimal mark; and what was assumed."""
    cells = [cell for row in rows for cell in row]
    whole = [abs(float(cell)) for cell in cells if re.fullmatch(r"[+-]?\d+", cell)]
    for mark, grouped in _GROUPED.items():
        marked = [cell for cell in cells if mark in cell]
        if not (marked and all(map(grouped.fullmatch, marked))):
            continue
        # As a decimal, 1,500 would be smaller than the whole numbers around it.
        lead = max(abs(float(cell.partition(mark)[0])) for cell in marked)
        if any(len(re.findall("[.,]", cell)) > 1 for cell in marked) or max(whole, default=0) >= max(100, 2 * lead):
            plain = [[cell.replace(mark, "").replace(",", ".") for cell in row] for row in rows]
            return plain, (f"{mark!r} separates thousands",)
        if mark == "," and any(whole) and all(cell.endswith("0") for cell in marked):
            raise FileError(f"in {marked[0]!r} the comma may mark thousands or decimals; save the numbers without it")
    return [[cell.replace(",", ".") for cell in row] for row in rows], ()


def _counts_up(row: np.ndarray) -> bool:
    return bool((row == np.arange(len(row))).all())


def _cells(line: str) -> list[str]:
    """Roughly, before the separator is known."""
    marks = r"[\s;|\"'\[\]]+" if re.search(r"[;|\t]|\d,\d+ +[-+\d]", line) else r"[\s,\"'\[\]]+"
    cells = (re.sub(r"(?<=\d)[.,](?=\d{3}[.,])", "", cell) for cell in re.split(marks, line) if cell)
    return [cell.replace(",", ".") for cell in cells]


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
    try:
        rows = [
            next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if separator else line.split()
            for line in lines
        ]
    except csv.Error as error:
        raise FileError(f"it is not a readable table ({error})") from None
    rows = [[cell.strip(" \t\"';,") for cell in row] for row in rows]
    # Spreadsheets pad a table with empty columns.
    for row in rows:
        while not row[-1]:
            row.pop()
    margin = min(next(i for i, cell in enumerate(row) if cell) for row in rows)
    return [row[margin:] for row in rows]
