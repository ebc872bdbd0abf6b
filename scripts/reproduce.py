"""Runs the experiments of the five papers as printed, and shows the reported figures beside the measured ones.

"ending" says whether the paper's stopping rule fired or a cap was reached. "residual" is |x - P(x - F(x))| at the
projection of the last iterate, which is zero only at a solution.
"""

import argparse
import csv
import warnings
from pathlib import Path

import torch
from _experiments import PAPERS
from _photos import degraded, photograph
from _reporting import Row, print_table, write_json
from tqdm import tqdm

from torchvip import ConvergenceWarning, imaging, methods


def reported(paper: str) -> dict[tuple[str, ...], Row]:
    with (Path(__file__).parents[1] / "data" / "reported.csv").open() as file:
        return {
            (row["table"], row["case"], row["method"]): row for row in csv.DictReader(file) if row["paper"] == paper
        }


def counts(paper: str) -> list[Row]:
    figures, rows = reported(paper), []
    for table, case, method, run in tqdm(list(PAPERS[paper]()), paper, leave=False, disable=None):
        stop, printed = run(), figures.get((table, case, method))
        row = {"paper": paper, "table": table, "case": case, "method": method}
        row |= {"reported": printed and int(printed["iterations"]), "measured": stop.iterations}
        rows.append(row | {"ending": stop.ending, "residual": stop.residual})
    return rows


def deblurring() -> list[Row]:
    """Table 6 names no picture, blur or model. We give each algorithm its reported count on ours."""
    sharp, kernel, rows = photograph("camera", zoom=0.5), imaging.kernels.gaussian(1.5), []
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


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--papers", nargs="+", choices=list(PAPERS), default=list(PAPERS))
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the rows here")
    options, everything = parser.parse_args(arguments), []
    torch.set_num_threads(1)
    for paper in options.papers:
        rows = counts(paper)
        compared = [row["reported"] == row["measured"] for row in rows if row["reported"]]
        tally = f" {sum(compared)} of {len(compared)} counts are as reported." if compared else ""
        print_table([row | {"paper": None} for row in rows], f"{paper}: {PAPERS[paper].__doc__}{tally}")
        everything += rows
        if paper == "contraction":
            print_table(rows := deblurring(), str(deblurring.__doc__))
            everything += rows
    if options.json:
        write_json(options.json, everything)


if __name__ == "__main__":
    main()
