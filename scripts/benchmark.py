"""Runs methods on problems to one common residual, and writes a table, JSON, CSV and plots.

Another device than the CPU is compared with the CPU, by default over a sweep of sizes and batches. Each row is
written as it comes, and --resume takes up an interrupted run.
"""

import argparse
import functools
import itertools
import json
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from _benchmarks import plots
from _benchmarks.photos import degraded, photograph
from _benchmarks.reporting import Row, peak_resident_mib, print_hardware, print_table, timed, write_csv, write_json
from tqdm import tqdm

import torchvip as vip
from torchvip import imaging
from torchvip_deblur.errors import UsageError
from torchvip_deblur.ranks import chosen_device

METHODS = ["auto", "anderson", "extragradient", "golden-ratio", "irpm", "halpern-irpm", "double-inertial-tsem"]
METHODS += ["inertial-tseng", "fixed-point-tseng", "double-inertial-pc"]
PROBLEMS = ["a2", "harker-pang-simplex", "l2-integral", "fractional-4", "rotation", "obstacle", "deblur"]
SWEEP = {
    "methods": ["auto", "anderson", "extragradient"],
    "problems": ["harker-pang-orthant", "matrix-game", "deblur"],
    "sizes": [128, 512, 2048],
    "batches": [1, 32],
    "dtypes": ["float32"],
}
_SWEEP_SECONDS = 3.0  # for each of its 72 inequalities
_LARGEST_SWEPT_PICTURE = 2048**2  # pixels in a batch, for "auto"; other methods take a hundred times as many steps
_TOLERANCES = {"float64": 1e-6, "float32": 1e-2}


class Case(NamedTuple):
    problem: str
    n: int | None
    batch: int
    dtype: str
    device: torch.device


Runner = Callable[[str, int, bool], tuple[Row, Any]]  # (method, max_iter, history) -> (row, residuals)


def inequality(case: Case, options: argparse.Namespace) -> tuple[int, Runner]:
    """A batch is one problem from several starts."""
    p = vip.problems.get(
        case.problem, n=case.n, seed=options.seed, dtype=getattr(torch, case.dtype), device=case.device
    )
    x0 = p.x0
    batched = case.batch > 1
    if batched:
        spread = torch.rand(case.batch, *x0.shape, generator=torch.Generator().manual_seed(options.seed))
        x0 = x0 + 0.1 * spread.to(x0)
    settings: Row = {"batched": batched, "fixed_point": p.fixed_point, "compile": options.compile}
    settings["time_limit"] = options.time_limit

    def run(method: str, max_iter: int, history: bool) -> tuple[Row, Any]:
        result = vip.solve(p.F, p.C, x0, method=method, tol=options.tol, max_iter=max_iter, history=history, **settings)
        statuses = result.status if batched else [result.status]
        row: Row = {"status": next((status for status in statuses if status != "converged"), "converged")}
        row |= {"iterations": int(torch.as_tensor(result.iterations).max()), "evaluations": result.evaluations}
        return row | {
            "projections": result.projections,
            "residual": float(torch.as_tensor(result.residual).max()),
        }, result.history

    return p.x0.numel(), run


def deblurring(case: Case, options: argparse.Namespace) -> tuple[int, Runner]:
    """The TV model of an n x n photograph, to `deblur`'s own tolerance."""
    side = case.n or 64
    kernel = imaging.kernels.gaussian(1.5)
    sharp = photograph("camera", zoom=side / 512).expand(case.batch, -1, -1, -1).to(getattr(torch, case.dtype))
    blurred = degraded(sharp, kernel, 0.01, seed=options.seed).to(case.device)
    sharp = sharp.to(case.device)

    def run(method: str, max_iter: int, history: bool) -> tuple[Row, Any]:
        settings: Row = {"prior": "tv", "boundary": "periodic", "compile": options.compile}
        result = imaging.deblur(blurred, kernel, method=method, max_iter=max_iter, **settings)
        row = {
            "status": "converged" if result.converged.all() else "unconverged",
            "iterations": int(result.iterations.max()),
        }
        return row | {
            name: float(getattr(imaging, name)(result.image, sharp).mean()) for name in ("psnr", "ssim")
        }, None

    return side * side, run


def measure(case: Case, method: str, options: argparse.Namespace, curves: plots.Curves) -> Row:
    row: Row = case._asdict() | {"device": str(case.device), "method": method}
    try:
        make = functools.partial(deblurring if case.problem == "deblur" else inequality, case, options)
        row["n"], run = make()
        _, warm_up = timed(lambda: run(method, 40 if options.compile else 4, False), device=case.device)
        if case.device.type == "cuda":
            torch.cuda.reset_peak_memory_stats(case.device)
        seconds = math.inf
        for _ in range(options.repeats):
            if not options.compile:  # a new F would be compiled again
                _, run = make()
            (found, _), taken = timed(functools.partial(run, method, options.max_iter, False), device=case.device)
            seconds = min(seconds, taken)
        row |= found | {"seconds": seconds, "warm_up_seconds": warm_up if options.compile else None}
        if case.device.type == "cuda":
            row["peak_mib"] = torch.cuda.max_memory_allocated(case.device) / 2**20
        if (case.batch, case.dtype, case.device.type) == (1, options.dtypes[0], "cpu") and case.problem != "deblur":
            # A run of its own, since recording costs evaluations.
            residuals = run(method, min(options.max_iter, options.plot_iter), True)[1].tolist()
            curves.setdefault(f"{case.problem}, n = {row['n']}", {})[method] = residuals
    except Exception as error:
        row |= {"status": "error", "error": f"{type(error).__name__}: {str(error).splitlines()[0][:120]}"}
    return row


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    every_problem = [*vip.problems.names(), "deblur"]
    add("--methods", nargs="+", choices=[*vip.methods.names(), "all"], metavar="NAME", help="%(choices)s")
    add("--problems", nargs="+", choices=[*every_problem, "all"], metavar="NAME", help="%(choices)s")
    add("--sizes", nargs="+", type=int, metavar="N", help="default: each problem's own")
    add("--batches", nargs="+", type=int, metavar="B", help="default: 1")
    add("--dtypes", nargs="+", choices=list(_TOLERANCES), help="default: float64")
    add("--device", nargs="+", default=["cpu"], help="cpu, cuda, cuda:N or mps")
    add("--tol", type=float, help="the common residual (default: 1e-6, or 1e-2 if float32 takes part)")
    add("--max-iter", type=int, default=2500)
    add(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help=f"of one inequality (default: none; {_SWEEP_SECONDS:g} in a sweep)",
    )
    add("--resume", action="store_true", help="keep the rows that --out holds, and run the others")
    add("--plot-iter", type=int, default=1000, help="the most iterations that the convergence plots show")
    add("--seed", type=int, default=0)
    add("--repeats", type=int, default=1, help="report the least time of so many runs")
    add("--compile", action="store_true", help="compile the steps; the warm-up's time is then reported")
    add("--out", type=Path, default=Path("results/benchmark"), help="for results.json, results.csv and the plots")
    options = parser.parse_args(arguments)
    try:
        options.device = list(dict.fromkeys(chosen_device(name) for name in [*options.device, "cpu"]))
    except (UsageError, RuntimeError, ValueError) as error:
        parser.exit(2, f"error: {error}\n")
    usual = {"methods": METHODS, "problems": PROBLEMS, "sizes": [None], "batches": [1], "dtypes": ["float64"]}
    options.is_sweep = len(options.device) > 1 and not any(getattr(options, name) for name in usual)
    options.time_limit = _SWEEP_SECONDS if options.is_sweep and options.time_limit is None else options.time_limit
    for name, default in (SWEEP if len(options.device) > 1 else usual).items():
        setattr(options, name, getattr(options, name) or default)
    options.methods = vip.methods.names() if "all" in options.methods else options.methods
    options.problems = every_problem if "all" in options.problems else options.problems
    options.tol = max(map(_TOLERANCES.__getitem__, options.dtypes)) if options.tol is None else options.tol
    if min(options.repeats, options.plot_iter, *options.batches, *(n for n in options.sizes if n is not None), 1) < 1:
        parser.error("--sizes, --batches, --repeats and --plot-iter must be positive")
    return options


def _is_swept(case: Case, method: str) -> bool:
    """A restoration has no time limit, so the sweep keeps to those that are quick on a CPU."""
    pixels = case.batch * (case.n or 0) ** 2
    return case.problem != "deblur" or pixels * (1 if method == "auto" else 100) <= _LARGEST_SWEPT_PICTURE


def _earlier_rows(path: Path, settings: Row) -> dict[str, Row]:
    try:
        report = json.loads(path.read_text(encoding="utf-8")) if path.exists() else settings | {"rows": []}
        if changed := [name for name, value in settings.items() if report.get(name) != value]:
            raise ValueError(f"it was run with another {changed[0]}")
        return {row["run"]: row for row in report["rows"]}
    except (ValueError, KeyError) as error:
        cause = "its rows do not name their runs" if isinstance(error, KeyError) else error
        raise SystemExit(f"error: cannot resume {path}: {cause}") from None


def main(arguments: list[str] | None = None) -> None:
    options = parse(arguments)
    curves = plots.Curves()
    print_hardware()
    cases = itertools.product(options.problems, options.sizes, options.batches, options.dtypes, options.device)
    runs = [
        run
        for run in itertools.product(itertools.starmap(Case, cases), options.methods)
        if not options.is_sweep or _is_swept(*run)
    ]
    settings = {name: getattr(options, name) for name in ("tol", "max_iter", "seed", "compile", "time_limit")}
    done = _earlier_rows(options.out / "results.json", settings) if options.resume else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vip.ConvergenceWarning)
        for case, method in tqdm(runs, leave=False, disable=None):
            if (name := " ".join(map(str, (*case, method)))) not in done:
                done[name] = measure(case, method, options, curves) | {"run": name}
                write_json(
                    options.out / "results.json", list(done.values()), **settings, peak_host_mib=peak_resident_mib()
                )
                write_csv(options.out / "results.csv", list(done.values()))
    rows = [{key: value for key, value in row.items() if key != "run"} for row in done.values()]
    print_table(rows, f"To residual {options.tol:g}, in at most {options.max_iter} iterations.")
    if curves:
        plots.convergence(options.out / "convergence.png", curves, options.methods, options.tol)
    if inequalities := [row for row in rows if row["problem"] != "deblur"]:
        plots.profile(options.out / "profile.png", inequalities, options.methods)
    print(f"\nWrote {options.out}")


if __name__ == "__main__":
    main()
