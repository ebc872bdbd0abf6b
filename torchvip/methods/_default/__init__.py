"""What the default method chooses from."""

from ._accelerated import Accelerated
from ._anderson import Anderson
from ._auto import Auto
from ._faces import FaceSolver
from ._newton import Newton

__all__ = ["Accelerated", "Anderson", "Auto", "FaceSolver", "Newton"]
