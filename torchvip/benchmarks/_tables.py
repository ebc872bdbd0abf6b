"""Tables in Markdown and LaTeX. Labels stay text in both."""

import math
import re
import statistics
import unicodedata
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

from ._records import Row, columns_of

_COSTS = {"iterations": "iterations", "evaluations": "evaluations", "seconds": "seconds"}
_SCORES = {"psnr": "PSNR (dB)", "ssim": "SSIM"}
_LEGEND = "Median (least to most) over the seeds. Costs are of the runs that met the stopping rule."
_LATEX_SIGNS = {sign: "\\" + sign for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a row's end, these two would be its options
    "*": "{*}",
}


class Cell(NamedTuple):
    middle: str
    spread: tuple[str, ...] = ()  # the least and the most, if they differ
    is_best: bool = False


class Table(NamedTuple):
    title: str
    header: list[str]
    lines: dict[str, list[Cell]]  # by method


def printable(text: object) -> str:
    """On one line, with control characters spelt out."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))


def print_table(rows: list[Row], title: str = "") -> None:
    """Plain rows, for a terminal, without the columns that are empty."""
    columns = [name for name in columns_of(rows) if any(row.get(name) is not None for row in rows)]
    lines = [columns, *([_plain(row.get(name)) for name in columns] for row in rows)]
    print(f"\n{title}\n" if title else "")
    print(_aligned(lines), flush=True)


def _plain(value: object) -> str:
    if not isinstance(value, float):
        return "" if value is None else printable(value).replace("|", "\\|")
    if value and not 1e-3 <= abs(value) < 1e5:
        return f"{value:.1e}"
    return f"{value:.4g}" if value < 1e4 else f"{value:.0f}"


def _aligned(lines: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    ruled = [lines[0], ["-" * width for width in widths], *lines[1:]]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in ruled)


def markdown(rows: list[Row]) -> str:
    parts = []
    for title, header, lines in _tables(rows):
        body = [
            [_in_markdown(method), *(_shown(cell, "**{}**", " to ") for cell in cells)]
            for method, cells in lines.items()
        ]
        parts += [f"### {_in_markdown(title)}", _aligned([header, *body])]
    return "\n\n".join([*parts, _LEGEND])


def latex(rows: list[Row]) -> str:
    """It needs no package."""
    parts = []
    for title, header, lines in _tables(rows):
        parts += [r"\begin{table}[htbp]", r"\centering\footnotesize", rf"\caption{{{_in_latex(title)}. {_LEGEND}}}"]
        parts += [rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}", r"\hline", " & ".join(header) + r" \\ \hline"]
        for method, cells in lines.items():
            shown = (_shown(cell, r"\textbf{{{}}}", "--") for cell in cells)
            parts.append(" & ".join([_in_latex(method), *shown]) + r" \\")
        parts += [r"\hline", r"\end{tabular}", r"\end{table}", ""]
    return "\n".join(parts).rstrip()


def _shown(cell: Cell, bold: str, dash: str) -> str:
    middle = bold.format(cell.middle) if cell.is_best else cell.middle
    return f"{middle} ({dash.join(cell.spread)})" if cell.spread else middle


def _in_markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|&~$#]", r"\\\g<0>", printable(text))


def _in_latex(text: str) -> str:
    return re.sub("-(?=-)", "-{}", "".join(map(_letter_in_latex, printable(text))))


def _letter_in_latex(letter: str) -> str:
    """pdfLaTeX has Greek letters only in formulas."""
    found = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(letter, ""))
    if not found:
        return _LATEX_SIGNS.get(letter, letter)
    name = found[2].lower().replace("lamda", "lambda")
    if found[1] == "SMALL":
        return "o" if name == "omicron" else f"$\\{name}$"
    has_command = name in ("gamma", "delta", "theta", "lambda", "xi", "pi", "sigma", "upsilon", "phi", "psi", "omega")
    return f"$\\{name.capitalize()}$" if has_command else name.capitalize()


def _tables(rows: list[Row]) -> list[Table]:
    """One for each problem, size, batch, precision and device."""
    varying = [name for name in ("batch", "dtype", "device") if len({row[name] for row in rows}) > 1]
    groups: dict[str, dict[str, list[Row]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        details = [f"{name} = {row[name]}" for name in ("n", *varying) if row[name] is not None]
        groups[", ".join([row["problem"], *details])][row["method"]].append(row)
    tables = []
    for title, runs in groups.items():
        tables.append(_costs(title, runs))
        if any("psnr" in row for own in runs.values() for row in own):  # in one table they would outgrow a page
            scores = {heading: _column(runs, name, list(runs), max) for name, heading in _SCORES.items()}
            tables.append(_table(f"{title}: the last iterate", scores))
    return tables


def _costs(title: str, runs: dict[str, list[Row]]) -> Table:
    solved = {method: [row for row in own if row["status"] == "converged"] for method, own in runs.items()}
    most = max(map(len, solved.values()))
    rivals = [method for method in runs if len(solved[method]) == most]
    columns = {"solved": {method: Cell(_solved(own)) for method, own in runs.items()}}
    for name, heading in _COSTS.items():
        columns[heading] = _column(solved, name, rivals, min)
    return _table(title, columns)


def _table(title: str, columns: dict[str, dict[str, Cell]]) -> Table:
    methods = next(iter(columns.values()))
    lines = {method: [column[method] for column in columns.values()] for method in methods}
    return Table(title, ["method", *columns], lines)


def _solved(rows: list[Row]) -> str:
    statuses = [row["status"] for row in rows]
    return "error" if set(statuses) == {"error"} else f"{statuses.count('converged')}/{len(rows)}"


def _column(runs: dict[str, list[Row]], name: str, rivals: list[str], best: Callable[..., float]) -> dict[str, Cell]:
    """Only the `rivals` can be best. So are all of them that look the same in print."""
    values = {method: [row[name] for row in own if row.get(name) is not None] for method, own in runs.items()}
    medians = {method: statistics.median(own) for method, own in values.items() if own}
    contenders = [medians[method] for method in rivals if method in medians]
    winner = _number(best(contenders), name) if contenders else None
    cells = dict.fromkeys(runs, Cell("-"))
    for method, median in medians.items():
        low, middle, high = (_number(value, name) for value in (min(values[method]), median, max(values[method])))
        cells[method] = Cell(middle, () if low == high else (low, high), method in rivals and middle == winner)
    return cells


def _number(value: float, name: str) -> str:
    if name == "seconds":  # two digits
        return f"{value:.{max(1 - math.floor(math.log10(max(value, 1e-9))), 0)}f}"
    if name in _SCORES:
        return f"{value:.2f}" if name == "psnr" else f"{value:.3f}"
    return f"{value:.1f}".removesuffix(".0")
