"""Runs methods on problems to one stopping rule, and writes tables, JSON, CSV and figures.

A method or a problem of your own is FILE.py:NAME. Another device than the CPU is compared with the CPU, by default over
a sweep of sizes and batches. Each row is written as it comes, and --resume takes up an interrupted run.
"""

import argparse
import itertools
import json
import sys
from collections.abc import Sequence
from pathlib import Path

from tqdm import tqdm

from .. import methods
from .._core import chosen_device
from .._names import is_in_file
from .._version import version_line
from ._cases import Case, NotAProblem, checked_source, problem_names
from ._compare import Comparison, check_stop, checked_settings, curves_of, save_rows, stored_settings
from ._measures import STOPS
from ._outside import method_in_file, object_in_file
from ._records import Row, print_hardware
from ._runs import Contestant, Curves, Entry, Run, Settings, measured_all
from ._tables import Style
from ._typeset import print_table, printable

_USUAL: dict[str, list] = {
    "methods": [
        *("auto", "anderson", "extragradient", "golden-ratio", "irpm", "halpern-irpm", "double-inertial-tsem"),
        *("inertial-tseng", "fixed-point-tseng", "double-inertial-pc"),
    ],
    "problems": ["a2", "harker-pang-simplex", "l2-integral", "fractional-4", "rotation", "obstacle", "deblur"],
    "sizes": [None],
    "batches": [1],
    "dtypes": ["float64"],
}
_SWEEP: dict[str, list] = {
    "methods": ["auto", "anderson", "extragradient"],
    "problems": ["harker-pang-orthant", "matrix-game", "deblur"],
    "sizes": [128, 512, 2048],
    "batches": [1, 32],
    "dtypes": ["float32"],
}
_SWEEP_SECONDS = 3.0  # for each of its hundred runs
_LARGEST_SWEPT_PICTURE = 2048**2  # pixels in a batch: on a CPU, one step on more would outlast the time limit
_TOLERANCES = {"float64": 1e-6, "float32": 1e-2}


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = _with_defaults(parser.parse_args(arguments))
    counts = [options.repeats, options.seeds, options.plot_iter, *options.batches, *options.sizes]
    if any(count is not None and count < 1 for count in counts):
        parser.error("--sizes, --batches, --seeds, --repeats and --plot-iter must be positive")
    try:
        _run(options)
    except (ValueError, NotAProblem, OSError) as error:
        parser.exit(2, f"error: {printable(error)}\n")
    except KeyboardInterrupt:
        print("interrupted; --resume takes up from here", file=sys.stderr)
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="torchvip-benchmark", description=__doc__)
    add = parser.add_argument
    add("--version", action="version", version=version_line())
    add("--methods", nargs="+", metavar="NAME", help=f"FILE.py:NAME, all, {', '.join(methods.names())}")
    add("--problems", nargs="+", metavar="NAME", help=f"FILE.py:NAME, all, {', '.join(problem_names())}")
    add("--sizes", nargs="+", type=int, metavar="N", help="default: each problem's own")
    add("--batches", nargs="+", type=int, metavar="B", help="starts that are solved at once (default: 1)")
    add("--dtypes", nargs="+", choices=list(_TOLERANCES), help="default: float64")
    add("--device", nargs="+", default=["cpu"], help="cpu, cuda, cuda:N or mps")
    add("--stop", default="residual", help=f"what --tol bounds: {', '.join(STOPS)} or a score (default: residual)")
    add("--tol", type=float, help="default: 1e-6, or 1e-2 if float32 takes part. 0 runs for --max-iter updates")
    add("--side-by-side", action="store_true", help="one table, with a group of columns for each problem and size")
    add("--formulas", action="store_true", help="a label's text between dollar signs is TeX")
    add("--log-log", action=argparse.BooleanOptionalAction, help="whether costs have a logarithmic axis")
    add("--max-iter", type=int, default=2500)
    add(
        "--time-limit", type=float, metavar="SECONDS", help=f"of one run (default: none; {_SWEEP_SECONDS:g} in a sweep)"
    )
    add("--resume", action="store_true", help="keep the rows that --out holds, and run the others")
    add("--plot-iter", type=int, default=1000, help="the most iterations that the convergence figures show")
    add("--seed", type=int, default=0, help="the first seed")
    add("--seeds", type=int, default=1, metavar="N", help="how many seeds to draw each problem with")
    add("--repeats", type=int, default=1, help="report the least time of so many runs")
    add("--compile", action="store_true", help="compile the steps; the warm-up's time is then reported")
    add("--out", type=Path, default=Path("results/benchmark"), help="the folder for the results")
    return parser


def _with_defaults(given: argparse.Namespace) -> argparse.Namespace:
    options = argparse.Namespace(**vars(given))
    has_device = any(name != "cpu" for name in given.device)
    options.is_sweep = has_device and not any(getattr(given, name) for name in _USUAL)
    if options.is_sweep and given.time_limit is None:
        options.time_limit = _SWEEP_SECONDS
    for name, default in (_SWEEP if has_device else _USUAL).items():
        setattr(options, name, getattr(given, name) or default)
    if given.tol is None:
        options.tol = max(_TOLERANCES[dtype] for dtype in options.dtypes)
    return options


def _run(options: argparse.Namespace) -> None:
    chosen = {label: _method(word) for label, word in _labels(options.methods, methods.names()).items()}
    sources = {
        label: checked_source(word, object_in_file(word) if is_in_file(word) else word)
        for label, word in _labels(options.problems, problem_names()).items()
    }
    settings = checked_settings(Settings(*(getattr(options, name) for name in Settings._fields)))
    stored = stored_settings(settings, options.seed)
    entries = _entries(options, list(sources), list(chosen))
    check_stop(options.stop, sources, [entry.case for entry in entries])
    rows, stored["scores"] = _earlier_rows(options.out / "results.json", stored) if options.resume else ({}, [])
    options.out.mkdir(parents=True, exist_ok=True)

    print_hardware()
    waiting = tqdm([entry for entry in entries if entry.name not in rows], leave=False, disable=None)
    results = []
    for result in measured_all(waiting, chosen, sources, settings, done=list(rows.values())):
        results.append(result._replace(run=Run(None, {})))  # the answers of a sweep would fill the device
        stored["scores"] = list(dict.fromkeys([*stored["scores"], *result.scores]))
        rows[result.name] = result.row | {"run": result.name}
        save_rows(options.out, list(rows.values()), stored)
    goal = f"To {options.stop} {options.tol:g}, in at most" if options.tol else "After"
    title = f"{goal} {options.max_iter} iterations."
    print_table([row | {"run": None, "first_residual": None} for row in rows.values()], title)
    curves = _shortened(curves_of(results), options.plot_iter)
    style = Style(options.tol, tuple(stored["scores"]), options.side_by_side, options.formulas)
    Comparison(list(rows.values()), [], curves, stored, style).save(options.out, log_log=options.log_log)
    print(f"\nWrote {printable(options.out)}")


def _method(word: str) -> Contestant:
    """A function in a file makes the method from the problem."""
    if not is_in_file(word):
        return methods.as_method(word)
    found = object_in_file(word)
    return found if callable(found) and not isinstance(found, type) else method_in_file(word)


def _labels(words: list[str], every: list[str]) -> dict[str, str]:
    """Each word under its label. That of FILE.py:NAME is NAME, unless another has that too."""
    words = list(dict.fromkeys(name for word in words for name in (every if word == "all" else [word])))
    short = [word.rpartition(".py:")[2] for word in words]
    return {name if short.count(name) == 1 else word: word for name, word in zip(short, words, strict=True)}


def _entries(options: argparse.Namespace, problems: list[str], labels: list[str]) -> list[Entry]:
    try:
        devices = list(dict.fromkeys(chosen_device(name) for name in [*options.device, "cpu"]))
    except RuntimeError as error:
        raise ValueError(error) from None
    seeds = range(options.seed, options.seed + options.seeds)
    forms = itertools.product(problems, options.sizes, options.batches, options.dtypes, devices, seeds)
    cases = [Case(*form) for form in forms]
    if options.is_sweep:
        cases = [case for case in cases if not _is_too_large_for_a_sweep(case)]
    return [Entry(case, label) for case in cases for label in labels]


def _is_too_large_for_a_sweep(case: Case) -> bool:
    return case.problem == "deblur" and case.batch * (case.n or 0) ** 2 > _LARGEST_SWEPT_PICTURE


def _earlier_rows(path: Path, settings: Row) -> tuple[dict[str, Row], list[str]]:
    """By the names of their runs, and the scores in them. A file may have no `stop`, and one seed for all rows."""
    if not path.exists():
        return {}, []
    try:
        report = {"stop": "residual"} | json.loads(path.read_text(encoding="utf-8"))
        if changed := [name for name, value in settings.items() if report.get(name) != value]:
            raise ValueError(f"it was run with another {changed[0]}")
        seed = report["seed"]
        rows = [row if "seed" in row else row | {"seed": seed, "run": f"{row['run']} {seed}"} for row in report["rows"]]
        return {row["run"]: row for row in rows}, report.get("scores", [])
    except (ValueError, KeyError, TypeError) as error:
        cause = "its rows do not name their runs" if isinstance(error, KeyError) else error
        raise SystemExit(f"error: cannot resume {printable(path)}: {cause}") from None


def _shortened(curves: Curves, iterations: int) -> Curves:
    names = ("errors", "evaluations", "seconds")
    return {
        title: {
            method: curve._replace(**{name: getattr(curve, name)[: iterations + 1] for name in names})
            for method, curve in runs.items()
        }
        for title, runs in curves.items()
    }
