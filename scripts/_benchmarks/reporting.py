"""Timing, tables and result files for the scripts."""

import csv
import importlib.util
import io
import json
import math
import os
import platform
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import torch

import torchvip
from torchvip_deblur.errors import printable

FORMAT = 1
Row = dict[str, Any]
T = TypeVar("T")


def timed(work: Callable[[], T], repeats: int = 1, device: torch.device | None = None) -> tuple[T, float]:
    """The result, and the least wall time of some runs."""
    times = []
    for _ in range(repeats):
        _synchronise(device)
        began = time.perf_counter()
        result = work()
        _synchronise(device)
        times.append(time.perf_counter() - began)
    return result, min(times)


def _synchronise(device: torch.device | None) -> None:
    if device is not None and device.type != "cpu":
        torch.accelerator.synchronize(device)


def peak_resident_mib() -> float:
    """The most memory that this process has held. NaN on Windows."""
    status = Path("/proc/self/status")
    if status.exists():  # unlike getrusage, this does not inherit the parent's peak
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    if sys.platform == "win32":
        return math.nan
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 1024)


def hardware() -> Row:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return {
        "cpu": names[0] if names else platform.processor() or platform.machine(),
        "cores": os.cpu_count(),
        "threads": torch.get_num_threads(),
        "gpus": [torch.cuda.get_device_name(i) for i in range(torch.cuda.device_count())],
        "torch": torch.__version__,
        "torchvip": torchvip.__version__,
    }


def print_hardware() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # redirected on Windows, it would be in a code page
        sys.stdout.reconfigure(encoding="utf-8")
    print("; ".join(f"{key}: {value or 'none'}" for key, value in hardware().items()), flush=True)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.1e}" if not 1e-3 <= abs(value) < 1e5 else f"{value:.4g}" if value < 1e4 else f"{value:.0f}"
    return "" if value is None else printable(value).replace("|", "\\|")


def _columns(rows: list[Row]) -> list[str]:
    return list(dict.fromkeys(key for row in rows for key in row))


def print_table(rows: list[Row], title: str = "") -> None:
    """In Markdown, without the columns that are empty."""
    columns = [name for name in _columns(rows) if any(row.get(name) is not None for row in rows)]
    lines = [columns, *([_cell(row.get(name)) for name in columns] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    print(f"\n{title}\n" if title else "")
    for line in lines:
        print("| " + " | ".join(map(str.ljust, line, widths)) + " |", flush=True)


def write_json(path: Path, rows: list[Row], **settings: object) -> None:
    def plain(value: object) -> object:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    report = {"format": FORMAT, "hardware": hardware(), **{key: plain(value) for key, value in settings.items()}}
    report["rows"] = [{key: plain(value) for key, value in row.items()} for row in rows]
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.part")  # an interrupt must not cost the rows that were there
    draft.write_text(json.dumps(report, indent=1, allow_nan=False) + "\n", encoding="utf-8")
    draft.replace(path)


def write_csv(path: Path, rows: list[Row]) -> None:
    def inert(value: object) -> object:
        """A spreadsheet would run a cell that starts like a formula."""
        return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value

    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file:
        writer = csv.DictWriter(file, _columns(rows))
        writer.writeheader()
        writer.writerows({key: inert(value) for key, value in row.items()} for row in rows)


def installed(name: str) -> bool:
    """Whether a peer is there. If not, it says so."""
    is_found = importlib.util.find_spec(name) is not None
    if not is_found:
        print(f"{name} is not installed: see docs/benchmarks.md")
    return is_found
