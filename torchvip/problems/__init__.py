"""Test problems: an operator, a set, a start and, where it is known, the solution."""

from ._base import Problem
from ._classic import harker_pang, matrix_game, obstacle, rotation, sparse_recovery
from ._complementarity import cournot, josephy, kanzow, kojima_shindo, mathiesen
from ._equations import billups, freudenstein_roth, helical_valley, powell_singular, rosenbrock
from ._literature import (
    cournot_market,
    double_integrator,
    forsaken,
    oscillator,
    polar_game,
    pseudomonotone_ball,
    pseudomonotone_box,
    rocket_car,
    spikes,
)
from ._models import harker_game, power_grid, traffic, water_network
from ._papers import a1, a2, a3, b1, braess, disc, fractional, l2_integral, l2_positive_part, pseudomonotone
from ._papers import quadrature as quadrature
from ._suite import get, names

__all__ = [
    "Problem",
    "a1",
    "a2",
    "a3",
    "b1",
    "billups",
    "braess",
    "cournot",
    "cournot_market",
    "disc",
    "double_integrator",
    "forsaken",
    "fractional",
    "freudenstein_roth",
    "get",
    "harker_game",
    "harker_pang",
    "helical_valley",
    "josephy",
    "kanzow",
    "kojima_shindo",
    "l2_integral",
    "l2_positive_part",
    "mathiesen",
    "matrix_game",
    "names",
    "obstacle",
    "oscillator",
    "polar_game",
    "powell_singular",
    "power_grid",
    "pseudomonotone",
    "pseudomonotone_ball",
    "pseudomonotone_box",
    "rocket_car",
    "rosenbrock",
    "rotation",
    "sparse_recovery",
    "spikes",
    "traffic",
    "water_network",
]
