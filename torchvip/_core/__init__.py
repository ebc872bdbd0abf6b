"""What every layer shares: argument checks, devices, precision and autograd."""

from ._arguments import (
    Data,
    Map,
    as_data,
    broadcasts_to,
    check_number,
    check_whole,
    checked_output,
    checked_sizes,
    finite_data,
    fitted,
    refuse,
    split,
)
from ._autodiff import value_and_gradient
from ._devices import cast, is_on_host, is_sharded, possibly_any, widest
from ._precision import full_precision

__all__ = [
    "Data",
    "Map",
    "as_data",
    "broadcasts_to",
    "cast",
    "check_number",
    "check_whole",
    "checked_output",
    "checked_sizes",
    "finite_data",
    "fitted",
    "full_precision",
    "is_on_host",
    "is_sharded",
    "possibly_any",
    "refuse",
    "split",
    "value_and_gradient",
    "widest",
]
