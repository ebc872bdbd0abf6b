"""When a Newton step needs a new Jacobian, and when an old one with Broyden's (1965) update serves."""

from typing import NamedTuple

import torch

from ...._lcp import System
from ...._linalg import TINY, Array, largest, total
from ._kkt import Kkt, Point
from ._stage import Iterate

_LARGEST_OVERESTIMATE = 10.0


class Model(NamedTuple):
    system: System
    is_exact: bool  # whether its matrix is the Jacobian at the current point
    reuse_below: float = 0.1  # it serves again after a step that leaves less of the residual


def next_model(
    kkt: Kkt, model: Model, iterate: Iterate, move: Array, linearisation_error: Array, is_fast: Array
) -> Model:
    """`move` is zero for an item that stays where it is."""
    system = model.system
    if kkt.vi._structure.coefficients:
        return model
    if not is_fast.all():
        if model.is_exact and not move.any():
            return model
        return Model(kkt.linearised(iterate) or system, True)
    if system.is_sparse or not hasattr(system.M, "ndim"):  # the update would fill it
        return Model(system, False)
    direction = move / (total(move * move) + TINY)
    update = (linearisation_error[:, :, None] * direction[:, None]).clip(-1e300, 1e300)
    return Model(System(system.M + update * (update == update), system.constraints), False)


def is_slope_confirmed(kkt: Kkt, model: Model, point: Point, iterate: Iterate) -> bool:
    """Whether one difference shows that no row of the model is much steeper than F is at this point."""
    if kkt.vi._structure.coefficients:
        return True
    x = point.w[:, : kkt.constraints.n]
    toward_start = kkt.constraints.vectors(kkt.like) - x  # C is convex, so this stays in it
    reach = torch.finfo(kkt.like.dtype).eps ** 0.3 * largest(abs(x))
    move = toward_start * (reach / (largest(abs(toward_start)) + reach + TINY))
    change = kkt.constraints.vectors(kkt.evaluate(x + move, is_feasible=True).fx) - point.f
    return bool((abs(model.system.times(move)) <= _LARGEST_OVERESTIMATE * abs(change)).all())
