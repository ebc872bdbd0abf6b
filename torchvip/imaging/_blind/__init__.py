"""From a picture to its kernel."""

from ._estimate import estimate_kernel
from ._sharpness import is_sharper

__all__ = ["estimate_kernel", "is_sharper"]
