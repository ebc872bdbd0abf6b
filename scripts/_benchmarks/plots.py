"""The benchmark's plots."""

import math
from collections import defaultdict
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from _benchmarks.reporting import Row

Curves = dict[str, dict[str, list[float]]]  # problem -> method -> residuals


def _styles(names: list[str]) -> dict[str, dict[str, Any]]:
    return {name: {"color": f"C{i % 10}", "linestyle": ["-", "--", ":"][i // 10 % 3]} for i, name in enumerate(names)}


def convergence(path: Path, curves: Curves, methods: list[str], tol: float) -> None:
    columns = min(len(curves), 4)
    rows = math.ceil(len(curves) / columns)
    styles = _styles(methods)
    lines = {}
    figure = Figure(figsize=(3.6 * columns + 2.4, 2.7 * rows + 0.6), layout="constrained")
    for i, (problem, runs) in enumerate(curves.items(), 1):
        axes = figure.add_subplot(rows, columns, i)
        for method, residuals in runs.items():
            shown = [min(max(residual, tol / 100), 1e12) for residual in residuals]
            (lines[method],) = axes.loglog(range(1, len(shown) + 1), shown, linewidth=1.2, **styles[method])
        axes.axhline(tol, color="grey", linewidth=0.6)
        axes.set_title(problem, fontsize=10)
    figure.legend(lines.values(), lines.keys(), loc="outside right upper")
    figure.supxlabel("iteration + 1")
    figure.supylabel("residual")
    figure.savefig(path, dpi=100)


def performance_ratios(rows: list[Row], cost: str) -> dict[str, list[float]]:
    """Per method and problem, its cost over the best method's; infinite where it failed (Dolan and More, 2002)."""
    contests: dict[tuple, dict[str, float]] = defaultdict(dict)
    for row in rows:
        key = tuple(row[name] for name in ("problem", "n", "batch", "dtype", "device"))
        contests[key][row["method"]] = max(row[cost], 1e-9) if row["status"] == "converged" else math.inf
    ratios = defaultdict(list)
    for costs in contests.values():
        for method, value in costs.items():
            ratios[method].append(value / min(costs.values()) if value < math.inf else math.inf)
    return ratios


def profile(path: Path, rows: list[Row], methods: list[str]) -> None:
    figure = Figure(figsize=(12, 4.2), layout="constrained")
    styles = _styles(methods)
    for axes, cost in zip(figure.subplots(1, 2), ("evaluations", "seconds"), strict=True):
        ratios = performance_ratios(rows, cost)
        end = 2 * max((r for own in ratios.values() for r in own if r < math.inf), default=1)
        for method, own in ratios.items():
            factors = sorted({1.0, end, *(r for r in own if r < math.inf)})
            shares = [sum(r <= factor for r in own) / len(own) for factor in factors]
            axes.step(factors, shares, where="post", label=method, **styles[method])
        axes.set(xscale="log", ylim=(0, 1.02), xlabel=f"{cost}, as a multiple of the best", ylabel="share solved")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper")
    figure.savefig(path, dpi=100)
