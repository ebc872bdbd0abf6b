"""A Jacobian that serves for several Newton steps, with Broyden's (1965) update."""

from typing import NamedTuple

from torch import Tensor

from ...._lcp import LIMITS, System, least_sizes
from ...._linalg import TINY, Array, Entries, largest, namespace, probe_vectors, total
from ..._parts import VI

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


def is_slope_confirmed(vi: VI, system: System, x: Array, f: Array, peak: Array, start: Tensor) -> bool:
    """Whether one difference shows that no row of the matrix is much steeper than F is at x, where its value is f."""
    constraints = system.constraints
    limits = LIMITS[start.dtype]
    length = limits.eps ** (1 / 3)
    toward_start = constraints.vectors(start) - x  # C is convex, so this stays in it
    if not toward_start.any():
        return False
    # A product's slope in one factor shrinks with the other, which only a move of each by its own size shows.
    if ((x != 0) & (_LARGEST_OVERESTIMATE * abs(x) < peak)).any():
        nearby = vi.project(constraints.points(x, start) * (1 + length * probe_vectors(start, 1)[0]))
    else:
        reach = length * (abs(x) + least_sizes(peak, limits)) + TINY
        nearby = constraints.points(x + toward_start / (largest(abs(toward_start) / reach) + 1), start)
    change = constraints.vectors(vi.operator(nearby)) - f
    return bool((abs(system.times(constraints.vectors(nearby) - x)) <= _LARGEST_OVERESTIMATE * abs(change)).all())
