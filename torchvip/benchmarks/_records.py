"""The rows of a benchmark as JSON and CSV, with the hardware that they came from."""

import csv
import io
import json
import math
import os
import platform
import sys
from pathlib import Path
from typing import Any

import torch

from .._version import __version__

FORMAT = 1
Row = dict[str, Any]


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
        "torchvip": __version__,
    }


def print_hardware() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # redirected on Windows, it would be in a code page
        sys.stdout.reconfigure(encoding="utf-8")
    print("; ".join(f"{key}: {value or 'none'}" for key, value in hardware().items()), flush=True)


def columns_of(rows: list[Row]) -> list[str]:
    return list(dict.fromkeys(key for row in rows for key in row))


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
        writer = csv.DictWriter(file, columns_of(rows))
        writer.writeheader()
        writer.writerows({key: inert(value) for key, value in row.items()} for row in rows)
