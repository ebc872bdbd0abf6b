"""From a picture to its kernel and its tone curve."""

from ._estimate import estimate_kernel
from ._tone import estimate_gamma

__all__ = ["estimate_gamma", "estimate_kernel"]
