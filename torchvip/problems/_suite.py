"""Problems by name."""

import inspect
from collections.abc import Callable
from functools import partial

import torch

from .._names import unknown
from . import _classic, _complementarity, _equations, _literature, _models, _papers
from ._base import Device, Problem

_SUITE: dict[str, Callable[..., Problem]] = {
    "a1": _papers.a1,
    "a2": _papers.a2,
    "a3": _papers.a3,
    "b1": _papers.b1,
    **{f"harker-pang-{variant}": partial(_classic.harker_pang, variant=variant) for variant in _classic._VARIANTS},
    "braess": _papers.braess,
    "braess-no-shortcut": partial(_papers.braess, shortcut=False),
    "l2-integral": _papers.l2_integral,
    "l2-positive-part": _papers.l2_positive_part,
    "disc": _papers.disc,
    "pseudomonotone": _papers.pseudomonotone,
    "fractional-4": lambda dtype, device: _papers.fractional(4, dtype=dtype, device=device),
    "fractional-5": lambda dtype, device: _papers.fractional(5, dtype=dtype, device=device),
    "rotation": _classic.rotation,
    "matrix-game": _classic.matrix_game,
    "obstacle": _classic.obstacle,
    "kojima-shindo": _complementarity.kojima_shindo,
    "josephy": _complementarity.josephy,
    "kanzow": _complementarity.kanzow,
    "mathiesen": _complementarity.mathiesen,
    "cournot": _complementarity.cournot,
    "billups": _equations.billups,
    "rosenbrock": _equations.rosenbrock,
    "powell-singular": _equations.powell_singular,
    "helical-valley": _equations.helical_valley,
    "freudenstein-roth": _equations.freudenstein_roth,
    "sparse-recovery": _classic.sparse_recovery,
    "water-network": _models.water_network,
    "traffic": _models.traffic,
    "power-grid": _models.power_grid,
    "oscillator": _literature.oscillator,
    "rocket-car": _literature.rocket_car,
    "double-integrator": _literature.double_integrator,
    "pseudomonotone-ball": _literature.pseudomonotone_ball,
    "pseudomonotone-box": _literature.pseudomonotone_box,
    "spikes": _literature.spikes,
    "cournot-market": _literature.cournot_market,
    "forsaken": _literature.forsaken,
    "polar-game": _literature.polar_game,
}


def names() -> list[str]:
    """The names that `get` takes.

    >>> names()[:2]
    ['a1', 'a2']
    """
    return list(_SUITE)


def get(
    name: str, *, n: int | None = None, seed: int = 0, dtype: torch.dtype = torch.float64, device: Device = None
) -> Problem:
    """A problem by name. One of fixed size ignores `n`, and one without random data ignores `seed`.

    >>> get("a3", n=30).x0.shape
    torch.Size([30])
    """
    if name not in _SUITE:
        raise ValueError(unknown("problem", name, _SUITE))
    accepted = inspect.signature(_SUITE[name]).parameters
    given = {key: value for key, value in {"n": n, "seed": seed}.items() if key in accepted and value is not None}
    return _SUITE[name](dtype=dtype, device=device, **given)
