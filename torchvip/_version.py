"""The version. Its second number counts the releases."""

from ._lcp import IS_BUILT

__version__ = "0.5.0"


def version_line() -> str:
    path = "with the compiled path" if IS_BUILT else "without the compiled path (install again with a C compiler)"
    return f"torchvip {__version__}, {path}"
