"""What does my GPU buy me? The same work on all of the CPU's cores and on the GPU, in float32.

Each answer is checked, and one that fails gets no time. Layers include their backward pass. Every row is warmed up at a
small size, and a time under two seconds is the least of three.
"""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path

import torch
from _benchmarks.gpu_work import Task, peer_layers, tasks
from _benchmarks.reporting import Row, print_hardware, print_table, timed, write_json
from matplotlib.figure import Figure
from tqdm import tqdm

from torchvip._lcp import IS_BUILT, has_triton

_SHORT = 2.0  # seconds
_CPU = torch.device("cpu")


def measured(task: Task, warm_up: Task, device: torch.device) -> float | str:
    """The seconds, or why there are none."""
    try:
        warm_up.make(device).run()
        work = task.make(device)
        answer, seconds = timed(work.run, device=device)
        if not work.is_right(answer):
            return "wrong answer"
        return seconds if seconds > _SHORT else min(seconds, timed(work.run, 2, device)[1])
    except Exception as error:  # a peer that fails here, or a GPU that is too small, must not cost the other rows
        return f"{type(error).__name__}: {str(error).partition(chr(10))[0][:40]}"


def row_of(task: Task, warm_up: Task, gpu: torch.device | None) -> Row:
    on_cpu = measured(task, warm_up, _CPU)
    row: Row = {"work": task.name, "solver": task.solver, "CPU seconds": on_cpu}
    if gpu is None:
        return row
    on_gpu = measured(task, warm_up, gpu)
    gain = on_cpu / on_gpu if isinstance(on_cpu, float) and isinstance(on_gpu, float) else None
    return row | {"GPU seconds": on_gpu, "times faster": gain}


def figure_of(rows: list[Row]) -> Figure:
    figure = Figure(figsize=(9, 1.2 + 0.36 * len(rows)), layout="constrained")
    axes = figure.add_subplot()
    for column, marker in ("CPU seconds", "o"), ("GPU seconds", "D"):
        if column in rows[0]:
            seconds = [row[column] if isinstance(row[column], float) else math.nan for row in rows]
            axes.plot(seconds, range(len(rows)), marker, label=column.split()[0])
    axes.set_yticks(range(len(rows)), [f"{row['work']}: {row['solver']}" for row in rows], fontsize=9)
    axes.set(xscale="log", xlabel="seconds", ylim=(len(rows) - 0.5, -0.5))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper right", ncols=2)
    return figure


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="only see that every row runs")
    parser.add_argument("--no-peers", action="store_true", help="leave out qpth and Moreau")
    parser.add_argument("--out", type=Path, default=Path("results/gpu"), help="the folder for the JSON and the figure")
    options = parser.parse_args(arguments)
    gpu = torch.device("cuda") if torch.cuda.is_available() else None
    paths = {"compiled_path": IS_BUILT, "triton": gpu is not None and has_triton(gpu)}
    print_hardware()
    print("; ".join(f"{name.replace('_', ' ')}: {'yes' if is_there else 'no'}" for name, is_there in paths.items()))
    if gpu is None:
        print("torch finds no GPU, so the table has the CPU's column alone.")
    peers = {} if options.no_peers else peer_layers()
    pairs = list(zip(tasks(options.small, peers), tasks(True, peers), strict=True))
    rows = []
    for task, warm_up in tqdm(pairs, leave=False, disable=None):
        rows.append(row_of(task, warm_up, gpu))
        write_json(options.out / "results.json", rows, **paths)
    print_table(rows)
    figure_of(rows).savefig(options.out / "times.png", dpi=150)
    print(f"\nWrote {options.out}")


if __name__ == "__main__":
    main()
