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
from ..methods import as_method
from ._cases import Case, Source, built, checked_source
from ._measures import STOPS
from ._records import Row, peak_resident_mib, write_csv, write_json
from ._runs import Contestant, Curves, Entry, Measured, Run, Settings, measured_all
from ._tables import Style
from ._typeset import latex, markdown


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """What `compare` measured. Printed, it is the tables in Markdown.

    Attributes:
        rows: A dict for each method, problem, size and seed. It has `problem`, `n`, `batch`, `dtype`, `device`,
            `seed`, `method`, `status`, `iterations`, `evaluations`, `projections`, `residual`, `first_residual` and
            `seconds`, the problem's scores, and `distance` if its solution is known. Deblurring adds `psnr` and
            `ssim`. The status is "converged" if the stopping rule was met, and otherwise "max_iter", "time_limit" or
            "nonfinite". A run that raised has the status "error", and its message in `error` in place of the figures.
        runs: For each row, `x`, the last iterate, and `curves`. Those are arrays with an entry for the start and one
            for each update: `residual`, `step`, `evaluations`, `seconds`, the scores, and `distance`.
    """

    rows: list[Row]
    runs: list[Run] = field(default_factory=list)
    _curves: Curves = field(default_factory=dict)
    _settings: Row = field(default_factory=dict)
    _style: Style = field(default_factory=Style)

    def __repr__(self) -> str:
        return markdown(self.rows, self._style)

    def save(self, folder: str | os.PathLike[str], *, log_log: bool | None = None) -> None:
        """Writes `results.json`, `results.csv`, `table.md`, `table.tex`, and each figure as PDF and PNG.

        `log_log` says whether costs have a logarithmic axis. By default they do where the runs differ much in length.
        """
        from ._figures import Look, figures, save_figure  # matplotlib is slow to load

        folder = Path(folder)
        save_rows(folder, self.rows, self._settings)
        (folder / "table.md").write_text(markdown(self.rows, self._style) + "\n", encoding="utf-8")
        (folder / "table.tex").write_text(latex(self.rows, self._style) + "\n", encoding="utf-8")
        look = Look(log_log, self._style.formulas)
        for name, figure in figures(self.rows, self._curves, self._settings.get("stop", "residual"), look):
            save_figure(figure, folder / name)


def save_rows(folder: Path, rows: list[Row], settings: Row) -> None:
    write_json(folder / "results.json", rows, **settings, peak_host_mib=peak_resident_mib())
    write_csv(folder / "results.csv", rows)


def stored_settings(settings: Settings, first_seed: int) -> Row:
    names = ("tol", "max_iter", "compile", "time_limit", "stop")
    return {name: getattr(settings, name) for name in names} | {"seed": first_seed}


def curves_of(results: Iterable[Measured]) -> Curves:
    curves: Curves = {}
    for _, row, _, curve, _ in results:
        if curve:
            curves.setdefault(f"{row['problem']}, n = {row['n']}", {})[row["method"]] = curve
    return curves


def scores_in(results: Iterable[Measured]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for result in results for name in result.scores))


def as_contestant(method: Any) -> Contestant:
    return method if callable(method) and not isinstance(method, type) else as_method(method)


def compare(
    methods: Mapping[str, str | Contestant] | Sequence[str | Contestant],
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
    side_by_side: bool = False,
    formulas: bool = False,
) -> Comparison:
    """Run each method on each problem, until the first update at which the error is at most `tol`.

    The counts are those of the method's own start and steps, as in a loop written by hand. The time is that of a
    second run, which reuses nothing of the first. It includes the set-up, and no test of the stopping rule.

    Args:
        methods: Names or objects of `torchvip.methods`, or your own. A dict's keys are the labels. A function makes
            the method from each `Problem`, whose `data` may hold a Lipschitz constant or a second operator.
        problems: Each is a name of `problems.names()`, "deblur", a `Problem`, or a function that returns one. A
            function gets those of the keywords `n`, `seed`, `dtype` and `device` that it takes.
        seeds: Each problem is drawn with the seeds 0 to `seeds` - 1. The figures show the first.
            The seed also starts torch's own generator. One that `partial` has bound is kept.
        tol: The bound on the error. Zero asks for a fixed budget, and the tables then show the errors after it.
        stop: The error: "residual" for |x - P(x - F(x))|, "step" for |x_k - x_(k-1)|, "error" for the distance from
            the problem's `solution`, or the name of one of its `scores`. A short step does not prove a solution, so a
            run that leaves more than a hundredth of its first residual is never marked as the best.
        max_iter: The most updates of one run.
        sizes: The values of `n`. By default each problem has its own. One of fixed size is run once, with a warning.
        dtype: For the problems that are given by name or as a function.
        device: Likewise.
        time_limit: The seconds after which a run ends, the tests of its rule included.
        repeats: The time is the least of so many runs.
        progress: Whether to show a progress bar.
        side_by_side: Whether to make one table, with a group of columns for each problem and size.
        formulas: Whether a label's text between dollar signs is TeX.

    >>> rows = compare(["tseng", "irpm"], ["a2"], stop="step").rows
    >>> [(row["method"], row["status"]) for row in rows]
    [('tseng', 'converged'), ('irpm', 'converged')]
    """
    chosen = {label: as_contestant(method) for label, method in _labelled(methods, "methods").items()}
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
    check_stop(stop, sources, cases)
    entries = [Entry(*pair) for pair in itertools.product(cases, chosen)]
    results = list(measured_all(tqdm(entries, disable=not progress), chosen, sources, settings))
    rows, runs = [one.row for one in results], [one.run for one in results]
    style = Style(tol, scores_in(results), side_by_side, formulas)
    return Comparison(rows, runs, curves_of(results), stored_settings(settings, 0), style)


def check_stop(stop: str, sources: Mapping[str, Any], cases: Iterable[Case]) -> None:
    """A score's name must be known to some problem."""
    if stop not in STOPS:
        first = {case.problem: case for case in reversed(list(cases))}
        scores = [name for case in first.values() for name in built(sources[case.problem], case).scores]
        if stop not in scores:
            raise ValueError(unknown("stop", stop, [*STOPS, *scores]))


def checked_settings(settings: Settings) -> Settings:
    check_number("tol", settings.tol, "[0, inf)")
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
