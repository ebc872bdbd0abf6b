"""The first stage of the blind estimate: one kernel, from the picture's most detailed part."""

from ._cartoon_search import cartoon_kernel
from ._fit import RIDGE, NormalEquations, least_squares_kernel, normal_equations, salient_edges
from ._line import Line, best_line
from ._network import EdgeNetwork
from ._ranking import FEATURES, best_of, features_of, predicted_errors
from ._search import searched_kernel, stages
from ._streaks import shared_streaks

__all__ = [
    "FEATURES",
    "RIDGE",
    "EdgeNetwork",
    "Line",
    "NormalEquations",
    "best_line",
    "best_of",
    "cartoon_kernel",
    "features_of",
    "least_squares_kernel",
    "normal_equations",
    "predicted_errors",
    "salient_edges",
    "searched_kernel",
    "shared_streaks",
    "stages",
]
