"""What "auto" runs. `_stages.py` lists the stages, and `_sequence.py` takes them in turn."""

from ._accelerated import Accelerated
from ._anderson import Anderson
from ._auto import Auto, Newton

__all__ = ["Accelerated", "Anderson", "Auto", "Newton"]
