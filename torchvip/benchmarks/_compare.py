"""`compare`, and what it returns."""

import itertools
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from .._core import check_number, check_whole
from .._names import unknown
from ..methods import Method, as_method
from ._cases import Case, Source, checked_source
from ._records import Row, peak_resident_mib, write_csv, write_json
from ._runs import Curve, Entry, Measured, Settings, measured_all
from ._stopping import STOPS
from ._tables import latex, markdown

Curves = dict[str, dict[str, Curve]]  # by problem and size, and then by method


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """What `compare` measured. Printed, it is the tables in Markdown.

    Attributes:
        rows: A dict for each method, problem, size and seed. It has `problem`, `n`, `batch`, `dtype`, `device`,
            `seed`, `method`, `status`, `iterations`, `evaluations`, `projections`, `residual` and `seconds`.
            Deblurring adds `psnr` and `ssim`. The status is "converged" if the stopping rule was met, and otherwise
            "max_iter", "time_limit" or "nonfinite". A run that raised has the status "error", and its message in
            `error` in place of the figures.
    """

    rows: list[Row]
    _curves: Curves = field(default_factory=dict)
    _settings: Row = field(default_factory=dict)

    def __repr__(self) -> str:
        return markdown(self.rows)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Writes `results.json`, `results.csv`, `table.md`, `table.tex`, and each figure as PDF and PNG."""
        from ._figures import figures, save_figure  # matplotlib is slow to load

        folder = Path(folder)
        save_rows(folder, self.rows, self._settings)
        (folder / "table.md").write_text(markdown(self.rows) + "\n", encoding="utf-8")
        (folder / "table.tex").write_text(latex(self.rows) + "\n", encoding="utf-8")
        for name, figure in figures(self.rows, self._curves, self._settings.get("stop", "residual")):
            save_figure(figure, folder / name)


def save_rows(folder: Path, rows: list[Row], settings: Row) -> None:
    write_json(folder / "results.json", rows, **settings, peak_host_mib=peak_resident_mib())
    write_csv(folder / "results.csv", rows)


def stored_settings(settings: Settings, first_seed: int) -> Row:
    names = ("tol", "max_iter", "compile", "time_limit", "stop")
    return {name: getattr(settings, name) for name in names} | {"seed": first_seed}


def curves_of(results: Iterable[Measured]) -> Curves:
    curves: Curves = {}
    for _, row, curve in results:
        if curve:
            curves.setdefault(f"{row['problem']}, n = {row['n']}", {})[row["method"]] = curve
    return curves


def compare(
    methods: Mapping[str, str | Method] | Sequence[str | Method],
    problems: Mapping[str, Source] | Sequence[Source],
    *,
    seeds: int = 1,
    tol: float = 1e-6,
    stop: str = "residual",
    max_iter: int = 2500,
    sizes: Sequence[int] | None = None,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str = "cpu",
    time_limit: float | None = None,
    repeats: int = 1,
    progress: bool = False,
) -> Comparison:
    """Run each method on each problem, until the first update at which the error is at most `tol`.

    The counts are those of the method's own start and steps, as in a loop written by hand. The time is that of a
    second run, which reuses nothing of the first. It includes the set-up, and no test of the stopping rule.

    Args:
        methods: Names or objects of `torchvip.methods`, or your own. A dict's keys are the labels.
        problems: Each is a name of `problems.names()`, "deblur", a `Problem`, or a function that returns one. A
            function gets those of the keywords `n`, `seed`, `dtype` and `device` that it takes.
        seeds: Each problem is drawn with the seeds 0 to `seeds` - 1. The curves show the first.
        tol: The bound on the error.
        stop: The error: "residual" for |x - P(x - F(x))|, "step" for |x_k - x_(k-1)|, or "error" for the distance
            from the problem's `solution`. A short step does not prove a solution, so each row has the residual too.
        max_iter: The most updates of one run.
        sizes: The values of `n`. By default each problem has its own. One of fixed size is run once.
        dtype: For the problems that are given by name or as a function.
        device: Likewise.
        time_limit: The seconds after which a run ends, the tests of its rule included.
        repeats: The time is the least of so many runs.
        progress: Whether to show a progress bar.

    >>> rows = compare(["tseng", "irpm"], ["a2"], stop="step").rows
    >>> [(row["method"], row["status"]) for row in rows]
    [('tseng', 'converged'), ('irpm', 'converged')]
    """
    chosen = {label: as_method(method) for label, method in _labelled(methods, "methods").items()}
    sources = {label: checked_source(label, source) for label, source in _labelled(problems, "problems").items()}
    settings = checked_settings(Settings(tol, stop, max_iter, time_limit, repeats, compile=False))
    check_whole("seeds", seeds, 1)
    for size in sizes or ():
        check_whole("sizes", size, 1)
    if dtype not in (torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float32 or torch.float64, not {dtype!r}")
    form = (1, str(dtype).removeprefix("torch."), torch.device(device))
    asked: Sequence[int | None] = sizes or []
    cases = [Case(label, n, *form, seed) for label in sources for n in asked or [None] for seed in range(seeds)]
    entries = [Entry(*pair) for pair in itertools.product(cases, chosen)]
    results = list(measured_all(tqdm(entries, disable=not progress), chosen, sources, settings))
    return Comparison([one.row for one in results], curves_of(results), stored_settings(settings, 0))


def checked_settings(settings: Settings) -> Settings:
    check_number("tol", settings.tol, "[0, inf)")
    if settings.stop not in STOPS:
        raise ValueError(unknown("stop", settings.stop, STOPS))
    check_whole("max_iter", settings.max_iter, 0)
    if settings.time_limit is not None:
        check_number("time_limit", settings.time_limit, "[0, inf]")
    check_whole("repeats", settings.repeats, 1)
    return settings


def _labelled(given: object, kind: str) -> dict[str, Any]:
    if isinstance(given, str) or not isinstance(given, Mapping | Sequence) or not given:
        raise TypeError(f"{kind} must be a list or a dict with at least one entry, not {given!r}")
    if isinstance(given, Mapping):
        return {str(label): value for label, value in given.items()}
    labelled = {}
    for value in given:
        label = value if isinstance(value, str) else getattr(value, "__name__", type(value).__name__)
        if label in labelled:
            raise ValueError(f"two of the {kind} are called {label!r}: give a dict, with a label for each")
        labelled[label] = value
    return labelled
