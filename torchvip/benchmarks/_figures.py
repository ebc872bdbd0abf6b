"""A comparison's figures. Each method has its own dashes and marker besides its colour, for print in grey."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text
from torch import Tensor

from ._deblurring import scores_of
from ._records import Row
from ._runs import Curve, Curves, Pictures
from ._typeset import printable

_ERRORS = {
    "residual": r"residual $\|x - P(x - F(x))\|$",
    "step": r"step $\|x_k - x_{k-1}\|$",
    "error": r"error $\|x_k - x^*\|$",
}
_FILES = {"iterations": "convergence", "evaluations": "convergence_evaluations", "seconds": "convergence_seconds"}
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "os^vDPX<>*h"  # their count shares no factor with that of the dashes
_MOST_COLUMNS = 3
_PANEL = (3.6, 2.8)  # inches
_LEGEND_WIDTH = 2.2
_LEGEND_LINE = 0.22
_LARGEST_ERROR = 1e12
_BELOW_TOLERANCE = 100  # times: an exact answer would stretch the axis without end
_WIDEST_LINEAR = 20  # times the shortest run: beyond it, that one would vanish on a linear axis
Styles = dict[str, dict[str, Any]]


class Look(NamedTuple):
    log_log: bool | None = None  # None leaves it to the lengths of the runs
    formulas: bool = False


_PLAIN = Look()


def figures(rows: list[Row], curves: Curves, stop: str, look: Look = _PLAIN) -> Iterator[tuple[str, Figure]]:
    """Each with its file's name."""
    for name, figure in _figures(rows, curves, stop, look.log_log):
        for text in figure.findobj(Text) if look.formulas else ():
            text.set_parse_math(True)
        yield name, figure


def _figures(rows: list[Row], curves: Curves, stop: str, log_log: bool | None) -> Iterator[tuple[str, Figure]]:
    styles = _styles(dict.fromkeys(row["method"] for row in rows))
    if curves:
        for cost, name in _FILES.items():
            yield name, _convergence(curves, cost, stop, styles, log_log)
    if signals := {title: runs for title, runs in curves.items() if any(curve.answer for curve in runs.values())}:
        yield "answers", _answers(signals, styles)
    if any(row["status"] == "converged" for row in rows):
        yield "profile", _profile(rows, styles)
    pictures = {
        title: {method: curve.pictures for method, curve in runs.items() if curve.pictures}
        for title, runs in curves.items()
        if any(curve.pictures for curve in runs.values())
    }
    if pictures:
        yield "quality", _quality(pictures, styles)
        yield "pictures", _side_by_side(pictures)


def save_figure(figure: Figure, stem: Path) -> None:
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # publishers refuse Type 3 fonts
        figure.savefig(stem.with_suffix(".pdf"))
    figure.savefig(stem.with_suffix(".png"), dpi=150)


def _styles(methods: Iterable[str]) -> Styles:
    return {
        method: {
            "color": f"C{i % 10}",
            "linestyle": _DASHES[i % len(_DASHES)],
            "linewidth": 1.2,
            "marker": _MARKERS[i % len(_MARKERS)],
            "markersize": 5,
            "markerfacecolor": "none",
            "markevery": (0.03 * (i % 7), 0.2),  # so that curves that coincide still show
        }
        for i, method in enumerate(methods)
    }


def _with_legend(count: int, columns: int, styles: Styles) -> tuple[Figure, list[Axes]]:
    rows = math.ceil(count / columns)
    height = max(_PANEL[1] * rows, _LEGEND_LINE * (len(styles) + 1))
    figure = Figure(figsize=(_PANEL[0] * columns + _LEGEND_WIDTH, height), layout="constrained")
    handles = [Line2D([], [], **style) for style in styles.values()]
    legend = figure.legend(handles, ["?"] * len(handles), loc="outside right upper", fontsize=9, handlelength=3.5)
    for text, method in zip(legend.get_texts(), styles, strict=True):  # given at once, "_a" would be left out
        text.set(text=printable(method), parse_math=False)
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def _set_title(axes: Axes, *lines: str) -> None:
    axes.set_title("\n".join(map(printable, lines)), fontsize=10, parse_math=False)


def _set_cost_scale(axes: Axes, ends: Sequence[float], is_log: bool | None = None) -> None:
    if max(ends) > _WIDEST_LINEAR * min(ends) if is_log is None else is_log:
        axes.set_xscale("log", nonpositive="mask")


def _costs(curve: Curve, cost: str) -> Sequence[float]:
    return range(len(curve.errors)) if cost == "iterations" else getattr(curve, cost)


def _convergence(curves: Curves, cost: str, stop: str, styles: Styles, log_log: bool | None) -> Figure:
    figure, panels = _with_legend(len(curves), min(len(curves), _MOST_COLUMNS), styles)
    for axes, (title, runs) in zip(panels, curves.items(), strict=True):
        tol = next(iter(runs.values())).tol
        floor = tol / _BELOW_TOLERANCE
        for method, curve in runs.items():
            shown = [max(value, floor) if value < _LARGEST_ERROR else math.nan for value in curve.errors]
            axes.plot(_costs(curve, cost), shown, **styles[method])
        if tol > 0:
            axes.axhline(tol, color="grey", linewidth=0.6)
        axes.set(yscale="log", xlabel=cost)
        axes.set_ylabel(_ERRORS.get(stop, printable(stop)), parse_math=stop in _ERRORS)
        _set_cost_scale(axes, [_costs(curve, cost)[-1] or 1 for curve in runs.values()], log_log)
        _set_title(axes, title)
    return figure


def _answers(curves: Curves, styles: Styles) -> Figure:
    """A row for each problem, and a panel for each method, with the truth behind it in grey."""
    figure = Figure(figsize=(_PANEL[0] * len(styles), 0.75 * _PANEL[1] * len(curves)), layout="constrained")
    grid = figure.subplots(len(curves), len(styles), squeeze=False, sharey="row")
    for panels, (title, runs) in zip(grid, curves.items(), strict=True):
        for axes, method in zip(panels, styles, strict=True):
            _set_title(axes, title, method)
            if method in runs and (answer := runs[method].answer):
                axes.plot(answer[0], color="0.75", linewidth=3)
                axes.plot(answer[1], color=styles[method]["color"], linewidth=1)
                axes.set_xlabel("entry (grey: the truth)")
    return figure


def performance_ratios(rows: list[Row], cost: str) -> dict[str, list[float]]:
    """Per method and problem, its cost over the best method's; infinite where it failed (Dolan and More, 2002)."""
    contests: dict[tuple, dict[str, float]] = defaultdict(dict)
    least = 1e-9 if cost == "seconds" else 1
    for row in rows:
        key = tuple(row[name] for name in ("problem", "n", "batch", "dtype", "device", "seed"))
        is_solved = row["status"] == "converged" and row.get(cost) is not None
        contests[key][row["method"]] = max(row[cost], least) if is_solved else math.inf
    ratios = defaultdict(list)
    for costs in contests.values():
        for method, value in costs.items():
            ratios[method].append(value / min(costs.values()) if value < math.inf else math.inf)
    return ratios


def _profile(rows: list[Row], styles: Styles) -> Figure:
    figure, panels = _with_legend(len(_FILES), len(_FILES), styles)
    for axes, cost in zip(panels, _FILES, strict=True):
        ratios = performance_ratios(rows, cost)
        end = 2 * max((ratio for own in ratios.values() for ratio in own if ratio < math.inf), default=1)
        for method, own in ratios.items():
            factors = sorted({1.0, end, *(ratio for ratio in own if ratio < math.inf)})
            shares = [sum(ratio <= factor for ratio in own) / len(own) for factor in factors]
            (line,) = axes.step(factors, shares, where="post", **styles[method])
            line.set_markevery(math.ceil(len(factors) / 8))
        axes.set_xscale("log", base=2)
        axes.set(ylim=(-0.03, 1.03), xlabel=f"{cost}, as a multiple of the best", ylabel="share solved")
    return figure


def _quality(pictures: dict[str, dict[str, Pictures]], styles: Styles) -> Figure:
    metrics = {"psnr": "PSNR (dB)", "ssim": "SSIM"}
    figure, panels = _with_legend(len(metrics) * len(pictures), len(metrics), styles)
    for axes, (title, metric) in zip(panels, ((title, one) for title in pictures for one in metrics), strict=True):
        for method, run in pictures[title].items():
            axes.plot(list(run.scores), [scores[metric] for scores in run.scores.values()], **styles[method])
        axes.set(xlabel="iterations", ylabel=metrics[metric])
        _set_cost_scale(axes, [max(run.scores) or 1 for run in pictures[title].values()])
        _set_title(axes, title)
    return figure


def _side_by_side(pictures: dict[str, dict[str, Pictures]]) -> Figure:
    columns = min(2 + max(map(len, pictures.values())), 2 * _MOST_COLUMNS)
    rows = [math.ceil((2 + len(runs)) / columns) for runs in pictures.values()]
    figure = Figure(figsize=(2.0 * columns, 2.45 * sum(rows)), layout="constrained")
    for number, (title, runs) in enumerate(pictures.items()):
        sharp, blurred, *_ = next(iter(runs.values()))
        shown = [(sharp, "sharp", title), (blurred, "blurred", _caption(blurred, sharp))]
        shown += [(run.restored, method, _caption(run.restored, sharp)) for method, run in runs.items()]
        for place, (image, *lines) in enumerate(shown, 1 + columns * sum(rows[:number])):
            axes = figure.add_subplot(sum(rows), columns, place)
            pixels = image.clamp(0, 1).expand(3, -1, -1).permute(1, 2, 0).numpy()
            axes.imshow(pixels, interpolation="none")
            axes.set_axis_off()
            _set_title(axes, *lines)
    return figure


def _caption(image: Tensor, sharp: Tensor) -> str:
    return "{psnr:.2f} dB, SSIM {ssim:.3f}".format(**scores_of(image, sharp))
