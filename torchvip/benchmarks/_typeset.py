"""Tables in Markdown and LaTeX. Labels stay text in both, but for formulas that were asked for."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable

from ._records import Row, columns_of
from ._tables import Cell, Style, Table, legend_of, tables_of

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
_FORMULA = r"(\$[^$]+\$)"
# A table that is too wide shrinks if the document has loaded graphicx, and is otherwise centred.
_FITTED = (
    r"\ifdim\wd0>\linewidth\ifdefined\resizebox\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi"
    r"\makebox[\linewidth]{\usebox0}"
)
_BOLD = r"\textbf{{{}}}"
_MOST_COLUMNS = 10  # of numbers, across a page
_PLAIN = Style()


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


def markdown(rows: list[Row], style: Style = _PLAIN) -> str:
    def text(label: str) -> str:
        return _escaped(label, _in_markdown, style)

    parts = []
    for title, columns, methods in tables_of(rows, style):
        header = [f"{text(group)}: {text(name)}" if group else text(name) for group, name in columns]
        body = [
            [text(method), *(_shown(cells[method], "**{}**", " to ") for cells in columns.values())]
            for method in methods
        ]
        parts += [f"### {text(title)}", _aligned([["method", *header], *body])]
    return "\n\n".join([*parts, legend_of(style)])


def latex(rows: list[Row], style: Style = _PLAIN) -> str:
    """It needs no package."""
    return "\n\n".join(_latex_table(table, style) for table in tables_of(rows, style))


def _latex_table(table: Table, style: Style) -> str:
    def text(label: str) -> str:
        return _escaped(label, _in_latex, style)

    def line(cells: list[str]) -> str:
        return " & ".join(cells) + r" \\"

    title, columns, methods = table
    sizes = Counter(group for group, _ in columns)
    groups = list(sizes)
    count = max(_MOST_COLUMNS // max(sizes.values()), 1)  # further groups go below, or the type would be too small
    width = max(sum(sizes[group] for group in groups[i : i + count]) for i in range(0, len(groups), count))
    lines = [r"\begin{table}[htbp]", r"\centering\footnotesize\setlength{\tabcolsep}{4pt}"]
    lines += [
        rf"\caption{{{text(title)}. {legend_of(style)}}}\smallskip",
        rf"\sbox0{{\begin{{tabular}}{{l{'r' * width}}}",
    ]
    for first in range(0, len(groups), count):
        own = groups[first : first + count]
        shown = {key: cells for key, cells in columns.items() if key[0] in own}
        lines.append(r"\hline")
        if any(own):
            lines.append(line(["", *(rf"\multicolumn{{{sizes[group]}}}{{c}}{{{text(group)}}}" for group in own)]))
        lines.append(line(["method", *(text(name) for _, name in shown)]) + r" \hline")
        for method in methods:
            lines.append(line([text(method), *(_shown(cells[method], _BOLD, "--") for cells in shown.values())]))
    return "\n".join([*lines, r"\hline", r"\end{tabular}}", _FITTED, r"\end{table}"])


def _escaped(label: str, escape: Callable[[str], str], style: Style) -> str:
    pieces = re.split(_FORMULA, label) if style.formulas else [label]
    return "".join(printable(piece) if place % 2 else escape(piece) for place, piece in enumerate(pieces))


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
