"""A Jacobian that serves for several Newton steps, with Broyden's (1965) update."""

from typing import NamedTuple

import torch

from ...._lcp import System
from ...._linalg import TINY, Array, Entries, largest, namespace, total
from ._kkt import Kkt, Point

_LARGEST_OVERESTIMATE = 10.0


class Model(NamedTuple):
    system: System  # for the next step
    last_exact: System  # errors are measured with this one, since an update adds terms that F does not have


def updated(model: Model, move: Array, linearisation_error: Array) -> Model:
    """The least change of the matrix that makes it predict this step. `move` is zero for an item that stays."""
    system = model.system
    if isinstance(system.M, Entries):  # the update would fill it
        return model
    squared = total(move * move)
    error = namespace(move).where(squared > 0, linearisation_error / squared, 0.0)
    return Model(System(system.M + error[:, :, None] * move[:, None], system.constraints), model.last_exact)


def is_slope_confirmed(kkt: Kkt, model: Model, point: Point) -> bool:
    """Whether one difference shows that no row of the model is much steeper than F is at this point."""
    if kkt.vi._structure.coefficients:
        return True
    x = point.w[:, : kkt.constraints.n]
    toward_start = kkt.constraints.vectors(kkt.like) - x  # C is convex, so this stays in it
    if not toward_start.any():
        return False
    reach = torch.finfo(kkt.like.dtype).eps ** 0.3 * largest(abs(x))
    move = toward_start * (reach / (largest(abs(toward_start)) + reach + TINY))
    change = kkt.constraints.vectors(kkt.evaluate(x + move, is_feasible=True).fx) - point.f
    return bool((abs(model.last_exact.times(move)) <= _LARGEST_OVERESTIMATE * abs(change)).all())
