"""What every layer shares: argument checks, devices, precision, the time limit and autograd."""

from ._arguments import (
    as_data,
    as_parameter,
    broadcasts_to,
    check_number,
    check_whole,
    checked_output,
    checked_sizes,
    fitted,
    is_all_finite,
    is_any,
    refuse,
    refuse_nonfinite,
    split,
)
from ._autodiff import Linearised, SparseCopies, recording, value_and_gradient
from ._deadline import TimeLimit, is_late
from ._devices import cast, is_on_host, is_out_of_memory, is_sharded, on_one_device, possibly_any, widest
from ._graphs import outside_graphs
from ._implicit import implicit_root, up_to_second_order
from ._precision import full_precision
from ._transforms import (
    Transforms,
    are_transforms_active,
    has_derivative,
    is_constant,
    may_be_differentiated,
    no_derivatives,
    parameters_of,
)
from ._types import Data, Map, Point
from ._warning import ConvergenceWarning, silenced, warn

__all__ = [
    "as_data",
    "as_parameter",
    "broadcasts_to",
    "check_number",
    "check_whole",
    "checked_output",
    "checked_sizes",
    "fitted",
    "is_all_finite",
    "is_any",
    "refuse",
    "refuse_nonfinite",
    "split",
    "Linearised",
    "SparseCopies",
    "recording",
    "value_and_gradient",
    "TimeLimit",
    "is_late",
    "cast",
    "is_on_host",
    "is_out_of_memory",
    "is_sharded",
    "on_one_device",
    "possibly_any",
    "widest",
    "outside_graphs",
    "implicit_root",
    "up_to_second_order",
    "full_precision",
    "Transforms",
    "are_transforms_active",
    "has_derivative",
    "is_constant",
    "may_be_differentiated",
    "no_derivatives",
    "parameters_of",
    "Data",
    "Map",
    "Point",
    "ConvergenceWarning",
    "silenced",
    "warn",
]
