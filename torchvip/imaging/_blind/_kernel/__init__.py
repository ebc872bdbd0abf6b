"""The second stage of the blind estimate: one kernel, from the picture's most detailed part."""

from ._cartoon import POLISH, cartoon_edges, cartoon_kernel, polished
from ._evidence import shows_in_spectrum
from ._fit import RIDGE, NormalEquations, least_squares_kernel, normal_equations, salient_edges
from ._line import Line, best_line
from ._network import EdgeNetwork
from ._ranking import FEATURES, best_of, features_of, predicted_errors
from ._search import searched_kernel, stages
from ._streaks import shared_streaks

__all__ = [
    "FEATURES",
    "POLISH",
    "RIDGE",
    "EdgeNetwork",
    "Line",
    "NormalEquations",
    "best_line",
    "best_of",
    "cartoon_edges",
    "cartoon_kernel",
    "features_of",
    "least_squares_kernel",
    "normal_equations",
    "polished",
    "predicted_errors",
    "salient_edges",
    "searched_kernel",
    "shared_streaks",
    "shows_in_spectrum",
    "stages",
]
