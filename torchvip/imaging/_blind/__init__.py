"""From a picture to its kernel."""

from ._estimate import estimate_kernel, is_trustworthy

__all__ = ["estimate_kernel", "is_trustworthy"]
