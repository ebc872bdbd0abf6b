"""What every layer shares: argument checks, devices, precision and autograd."""

from ._arguments import (
    as_data,
    as_held,
    broadcasts_to,
    check_number,
    check_whole,
    checked_output,
    checked_sizes,
    fitted,
    is_found,
    refuse,
    split,
)
from ._autodiff import Linearised, SparseCopies, value_and_gradient
from ._devices import cast, is_on_host, is_sharded, possibly_any, widest
from ._implicit import tied, up_to_second_order
from ._precision import full_precision
from ._transforms import (
    Transforms,
    are_transforms_active,
    has_derivative,
    is_constant,
    may_be_differentiated,
    no_derivatives,
)
from ._types import Data, Map
from ._warning import ConvergenceWarning

__all__ = [
    "ConvergenceWarning",
    "Data",
    "Linearised",
    "Map",
    "SparseCopies",
    "Transforms",
    "are_transforms_active",
    "as_data",
    "as_held",
    "broadcasts_to",
    "cast",
    "check_number",
    "check_whole",
    "checked_output",
    "checked_sizes",
    "fitted",
    "full_precision",
    "has_derivative",
    "is_constant",
    "is_found",
    "is_on_host",
    "is_sharded",
    "may_be_differentiated",
    "no_derivatives",
    "possibly_any",
    "refuse",
    "split",
    "tied",
    "up_to_second_order",
    "value_and_gradient",
    "widest",
]
