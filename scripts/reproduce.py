"""Runs the experiments of the five papers as printed, and shows the reported figures beside the measured ones.

"ending" says whether the paper's stopping rule fired or a cap was reached. "residual" is |x - P(x - F(x))| at the
projection of the last iterate, which is zero only at a solution.
"""

import argparse
import csv
import dataclasses
import functools
import multiprocessing
import os
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch
from _benchmarks.experiments import PAPERS, Experiment
from _benchmarks.photos import degraded, photograph
from _benchmarks.reporting import Row, print_table, write_json
from tqdm import tqdm

from torchvip import ConvergenceWarning, benchmarks, imaging, methods, problems

_FIXED_BUDGET = "tan-sunthrayuth"


@functools.cache
def reported(paper: str) -> dict[tuple[str, ...], Row]:
    with (Path(__file__).parents[1] / "data" / "reported.csv").open(encoding="utf-8") as file:
        return {
            (row["table"], row["case"], row["method"]): row for row in csv.DictReader(file) if row["paper"] == paper
        }


@functools.cache
def experiments(paper: str) -> list[Experiment]:
    return list(PAPERS[paper]())


def measured(paper: str, index: int) -> Row:
    """An experiment is named by its place, since it cannot be sent to another process."""
    torch.set_num_threads(1)
    table, case, method, run = experiments(paper)[index]
    stop = run()
    printed = reported(paper).get((table, case, method))
    row: Row = {"paper": paper, "table": table, "case": case, "method": method}
    row |= {"reported": printed and int(printed["iterations"]), "measured": stop.iterations}
    return row | {"ending": stop.ending, "residual": stop.residual}


def counts(paper: str, mapped: Callable[..., Iterator[Row]]) -> list[Row]:
    total = len(experiments(paper))
    return list(tqdm(mapped(measured, [paper] * total, range(total)), paper, total, leave=False, disable=None))


def deblurring() -> list[Row]:
    """Table 6 names no picture, blur or model. We give each algorithm its reported count on ours."""
    sharp = photograph("camera", zoom=0.5)
    kernel = imaging.kernels.gaussian(1.5)
    rows = []
    blurred = degraded(sharp, kernel, 0.1)
    for (table, case, name), printed in reported("contraction").items():
        if table == "6":
            method = methods.DoubleInertialPC.paper(algorithm=int(name[-1]))
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)
                settings: Row = {"prior": "quadratic", "boundary": "periodic", "history": True}
                result = imaging.deblur(blurred, kernel, method=method, max_iter=int(printed["iterations"]), **settings)
            row = {
                "paper": "contraction",
                "table": table,
                "case": case,
                "method": name,
                "iterations": result.iterations,
            }
            row |= {"reported snr": float(printed["snr"]), "snr": imaging.snr(result.image, sharp)}
            row |= {"reported ssim": float(printed["ssim"]), "ssim": imaging.ssim(result.image, sharp)}
            rows.append(row | {"psnr": imaging.psnr(result.image, sharp), "residual": float(result.history[-1])})
    return rows


def fixed_budget() -> list[Row]:
    """Table 2 of Tan, Sunthrayuth, Cholamjiak and Cho (2023): |x| after 50 steps of their Algorithm 3.1."""
    p = problems.l2_integral()
    t, root = map(torch.from_numpy, problems.quadrature(len(p.x0)))
    starts = {"5 t^3": 5 * t**3, "4 sin 2t": 4 * (2 * t).sin(), "8 log t": 8 * t.log(), "3 exp t": 3 * t.exp()}
    cases = {name: dataclasses.replace(p, x0=root * start) for name, start in starts.items()}
    rows = benchmarks.compare({"Algorithm 3.1": methods.TanSunthrayuth.paper()}, cases, tol=0, max_iter=50).rows
    return [
        {"paper": _FIXED_BUDGET, "table": "2", "case": row["problem"], "method": row["method"]}
        | {"reported distance": printed, "distance": row["distance"], "residual": row["residual"]}
        for row, printed in zip(rows, (8.44e-21, 8.80e-21, 1.83e-21, 3.27e-17), strict=True)
    ]


def shown(paper: str, rows: list[Row]) -> list[Row]:
    """Prints a paper's tables, and returns all their rows."""
    compared = [row["reported"] == row["measured"] for row in rows if row["reported"]]
    tally = f" {sum(compared)} of {len(compared)} counts are as reported." if compared else ""
    print_table([row | {"paper": None} for row in rows], f"{paper}: {PAPERS[paper].__doc__}{tally}")
    if paper != "contraction":
        return rows
    print_table(pictures := deblurring(), str(deblurring.__doc__))
    return rows + pictures


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--papers", nargs="+", choices=[*PAPERS, _FIXED_BUDGET], default=[*PAPERS, _FIXED_BUDGET])
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the rows here")
    parser.add_argument("--jobs", type=int, default=min(os.cpu_count() or 1, 8), metavar="N", help="processes to use")
    options = parser.parse_args(arguments)
    everything = []
    if options.jobs < 1:
        parser.error("--jobs must be positive")
    torch.set_num_threads(1)
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        for paper in options.papers:
            if paper == _FIXED_BUDGET:
                print_table(rows := fixed_budget(), str(fixed_budget.__doc__))
            else:
                rows = shown(paper, counts(paper, pool.map if options.jobs > 1 else map))
            everything += rows
    if options.json:
        write_json(options.json, everything)


if __name__ == "__main__":
    main()
