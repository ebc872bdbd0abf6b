"""Timing, tables and result files for the scripts."""

import importlib.metadata
import importlib.util

from torchvip.benchmarks import Row, peak_resident_mib, print_hardware, print_table, timed, write_json

__all__ = ["Row", "installed", "peak_resident_mib", "print_hardware", "print_table", "releases", "timed", "write_json"]


def installed(name: str) -> bool:
    """Whether a peer is there. If not, it says so."""
    is_found = importlib.util.find_spec(name) is not None
    if not is_found:
        print(f"{name} is not installed: see the benchmark pages in docs")
    return is_found


def releases(*names: str) -> str:
    """The installed version of each of these packages."""
    return ", ".join(f"{name} {importlib.metadata.version(name)}" for name in names)
