"""From a picture to its kernel."""

from ._estimate import estimate_kernel

__all__ = ["estimate_kernel"]
