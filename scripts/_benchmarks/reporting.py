"""Timing, tables and result files for the scripts."""

import importlib.util

from torchvip.benchmarks import Row, peak_resident_mib, print_hardware, print_table, timed, write_json

__all__ = ["Row", "installed", "peak_resident_mib", "print_hardware", "print_table", "timed", "write_json"]


def installed(name: str) -> bool:
    """Whether a peer is there. If not, it says so."""
    is_found = importlib.util.find_spec(name) is not None
    if not is_found:
        print(f"{name} is not installed: see docs/benchmarks.md")
    return is_found
