"""What the default method chooses from."""

from ._accelerated import Accelerated
from ._anderson import Anderson
from ._auto import Auto
from ._linearising import error_at
from ._newton import Newton

__all__ = ["Accelerated", "Anderson", "Auto", "Newton", "error_at"]
