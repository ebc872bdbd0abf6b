"""What every layer shares: argument checks, devices, precision, the time limit and autograd."""

from ._arguments import (
    INFINITE,
    as_data,
    as_parameter,
    broadcasts_to,
    check_number,
    check_whole,
    checked_output,
    checked_sizes,
    fitted,
    is_any,
    is_moderate,
    refuse,
    refuse_nonfinite,
    split,
    with_infinities,
)
from ._autodiff import Linearised, SparseCopies, recording, value_and_gradient
from ._deadline import TimeLimit, binding_limit, is_late
from ._devices import cast, chosen_device, is_on_host, is_out_of_memory, is_sharded, on_one_device, possibly_any, widest
from ._graphs import outside_graphs
from ._implicit import implicit_root, postponed, up_to_second_order
from ._precision import full_precision
from ._transforms import (
    Transforms,
    are_transforms_active,
    has_derivative,
    is_constant,
    is_forward_mode_on,
    is_legacy_batched,
    may_be_differentiated,
    no_derivatives,
)
from ._types import Data, Map, Point
from ._warning import ConvergenceWarning, silenced, warn

__all__ = [
    "INFINITE",
    "ConvergenceWarning",
    "Data",
    "Linearised",
    "Map",
    "Point",
    "SparseCopies",
    "TimeLimit",
    "Transforms",
    "are_transforms_active",
    "as_data",
    "as_parameter",
    "binding_limit",
    "broadcasts_to",
    "cast",
    "check_number",
    "check_whole",
    "checked_output",
    "checked_sizes",
    "chosen_device",
    "fitted",
    "full_precision",
    "has_derivative",
    "implicit_root",
    "is_any",
    "is_constant",
    "is_forward_mode_on",
    "is_late",
    "is_legacy_batched",
    "is_moderate",
    "is_on_host",
    "is_out_of_memory",
    "is_sharded",
    "may_be_differentiated",
    "no_derivatives",
    "on_one_device",
    "outside_graphs",
    "possibly_any",
    "postponed",
    "recording",
    "refuse",
    "refuse_nonfinite",
    "silenced",
    "split",
    "up_to_second_order",
    "value_and_gradient",
    "warn",
    "widest",
    "with_infinities",
]
