"""What a comparison's tables hold."""

import math
import statistics
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

from ._records import Row

_COUNTS = ("iterations", "evaluations", "projections")
_PICTURE_SCORES = {"psnr": "PSNR (dB)", "ssim": "SSIM"}
_NEAR = 1e-2  # of the residual at the start: a run that leaves more is not near a solution
Runs = dict[str, list[Row]]  # by method


class Style(NamedTuple):
    tol: float | None = None  # zero for a fixed budget
    scores: tuple[str, ...] = ()
    side_by_side: bool = False
    formulas: bool = False


class Cell(NamedTuple):
    middle: str
    spread: tuple[str, ...] = ()  # the least and the most, if they differ
    is_best: bool = False


class Table(NamedTuple):
    title: str
    columns: dict[tuple[str, str], dict[str, Cell]]  # by group and heading, and then by method
    methods: list[str]


def legend_of(style: Style) -> str:
    which = "All are after the last update." if style.tol == 0 else "Costs are of the runs that met the stopping rule."
    return f"Median (least to most) over the seeds. {which}"


def tables_of(rows: list[Row], style: Style) -> list[Table]:
    """One for each problem, size, batch, precision and device, or one for them all."""
    varying = [name for name in ("batch", "dtype", "device") if len({row[name] for row in rows}) > 1]
    has_sizes = len({(row["problem"], row["n"]) for row in rows}) > len({row["problem"] for row in rows})
    names = ["n"] * (has_sizes or not style.side_by_side) + varying
    groups: dict[str, Runs] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        details = [f"{name} = {row[name]}" for name in names if row[name] is not None]
        groups[", ".join([row["problem"], *details])][row["method"]].append(row)
    if style.side_by_side and rows:
        methods = list(dict.fromkeys(row["method"] for row in rows))
        columns = {
            (title, heading): dict.fromkeys(methods, Cell("-")) | cells
            for title, runs in groups.items()
            for heading, cells in (_columns(runs, style) | _picture_scores(runs)).items()
        }
        return [Table("The problems side by side", columns, methods)]
    tables = []
    for title, runs in groups.items():  # in one table, a picture's scores would outgrow a page
        for name, own in (title, _columns(runs, style)), (f"{title}: the last iterate", _picture_scores(runs)):
            tables += [Table(name, {("", heading): cells for heading, cells in own.items()}, list(runs))] * bool(own)
    return tables


def _columns(runs: Runs, style: Style) -> dict[str, dict[str, Cell]]:
    errors = ["residual", *(name for name in ("distance", *style.scores) if _has(runs, name))]
    near = [method for method, own in runs.items() if all(_is_near(row, style) for row in own)]
    if style.tol == 0:
        columns = {name: _column(runs, name, near if name not in style.scores else [], min) for name in errors}
        costs = ("projections", "seconds") if style.side_by_side else (*_COUNTS, "seconds")
        return columns | {name: _column(runs, name, [], min) for name in costs}
    solved = {method: [row for row in own if row["status"] == "converged"] for method, own in runs.items()}
    counts = {method: sum(_is_near(row, style) for row in own) for method, own in solved.items()}
    rivals = [method for method in runs if len(solved[method]) == counts[method] == max(counts.values())]
    columns = {"solved": {method: Cell(_solved(own)) for method, own in runs.items()}}
    columns |= {name: _column(solved, name, rivals, min) for name in (*_COUNTS, "seconds")}
    if style.side_by_side:
        del columns["evaluations"]
    return columns | {name: _column(runs, name, [], min) for name in errors}


def _is_near(row: Row, style: Style) -> bool:
    """A stored row may have no first residual."""
    residual = row.get("residual", 0.0 if row["status"] == "converged" else None)
    return residual is not None and residual <= max(_NEAR * (row.get("first_residual") or math.inf), style.tol or 0)


def _has(runs: Runs, name: str) -> bool:
    return any(name in row for own in runs.values() for row in own)


def _picture_scores(runs: Runs) -> dict[str, dict[str, Cell]]:
    names = [name for name in _PICTURE_SCORES if _has(runs, name)]
    return {_PICTURE_SCORES[name]: _column(runs, name, list(runs), max) for name in names}


def _solved(rows: list[Row]) -> str:
    statuses = [row["status"] for row in rows]
    return "error" if set(statuses) == {"error"} else f"{statuses.count('converged')}/{len(rows)}"


def _column(runs: Runs, name: str, rivals: list[str], best: Callable[..., float]) -> dict[str, Cell]:
    """Only the `rivals` can be best. So are all of them that look the same in print."""
    values = {method: [row[name] for row in own if row.get(name) is not None] for method, own in runs.items()}
    medians = {method: statistics.median(own) for method, own in values.items() if own}
    contenders = [medians[method] for method in rivals if method in medians]
    winner = _number(best(contenders), name) if contenders else None
    cells = dict.fromkeys(runs, Cell("-"))
    for method, median in medians.items():
        low, middle, high = (_number(value, name) for value in (min(values[method]), median, max(values[method])))
        has_spread = low != high and name in (*_COUNTS, "seconds", *_PICTURE_SCORES)  # an error's would be too wide
        cells[method] = Cell(middle, (low, high) if has_spread else (), method in rivals and middle == winner)
    return cells


def _number(value: float, name: str) -> str:
    if name == "seconds":  # two digits
        return f"{value:.{max(1 - math.floor(math.log10(max(value, 1e-9))), 0)}f}"
    if name in _PICTURE_SCORES:
        return f"{value:.2f}" if name == "psnr" else f"{value:.3f}"
    if name in _COUNTS:
        return f"{value:.1f}".removesuffix(".0")
    return f"{value:.3g}" if 0.1 <= abs(value) < 1000 else f"{value:.2e}"
