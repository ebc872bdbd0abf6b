"""What sparse factors will cost. A factorisation cannot be broken off, so one that would end too late is not begun."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._core import TimeLimit, binding_limit

_DENSE_DEGREE = 10  # times the median number of neighbours: an unknown with more is eliminated last
_SECONDS_PER_OPERATION = 1e-9  # of an envelope solver. Our factors take less on any recent processor
_GRACE = 0.2  # seconds past the limit, so that a last projection onto an ordinary polyhedron is still made
_SHARES = 2.0 ** (np.arange(-15, -1) / 3)  # of the unknowns, in the trials. Each takes at most five times the last
_STEEPEST = 7  # the power of the size at which the time grows in a random graph


def band_work(matrix: Any) -> float:
    """The operations of an envelope solver for a SciPy matrix, which bound those of its factors."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    graph = _graph(matrix)
    degrees = np.diff(graph.indptr)
    is_sparse = degrees <= _DENSE_DEGREE * np.median(degrees)
    if not is_sparse.all():
        graph = graph[is_sparse][:, is_sparse]
    place = reverse_cuthill_mckee(graph, symmetric_mode=True).argsort()
    entries = graph.tocoo()
    widths = np.zeros(matrix.shape[0])
    np.maximum.at(widths, entries.row, (place[entries.row] - place[entries.col]).astype(float))
    return float(np.square(widths + (~is_sparse).sum()).sum())


def has_time_for(matrix: Any, factorise: Callable[[Any], object]) -> bool:
    """Whether the solve's time limit allows these factors. If it does not, it ends now."""
    limit = binding_limit()
    if limit is None or _SECONDS_PER_OPERATION * matrix.shape[0] ** 3 / 3 <= limit.seconds_left() + _GRACE:
        return True
    # Rounded, since the faces and Jacobians of one solve differ a little.
    kind = round(4 * math.log2(matrix.shape[0])), round(4 * math.log2(matrix.nnz))
    if kind not in limit.forecasts:
        limit.forecasts[kind] = _seconds(matrix, factorise, limit)
    if limit.forecasts[kind] > limit.seconds_left() + _GRACE:
        limit.end()
        return False
    return True


def _graph(matrix: Any) -> Any:
    magnitudes = abs(matrix)
    return (magnitudes + magnitudes.T).tocsr()


def _seconds(matrix: Any, factorise: Callable[[Any], object], limit: TimeLimit) -> float:
    """The envelope's bound is ten times too high on a plane grid, and more on a tree. So growing parts are timed."""
    from scipy import sparse
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    bound = _SECONDS_PER_OPERATION * band_work(matrix)
    if bound <= limit.seconds_left() / 10 + _GRACE:
        return bound
    graph = _graph(matrix)
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)[::-1]  # each part is then a neighbourhood
    graph = graph[order][:, order].sign()
    definite = (graph + sparse.diags(np.diff(graph.indptr) + 1.0)).tocsc()
    times = []
    for share in _SHARES:
        size = math.ceil(share * len(order))
        part = definite[:size, :size]
        began = time.perf_counter()
        factorise(part)
        times.append(time.perf_counter() - began)
        if times[-1] / share > limit.seconds_left() + _GRACE:  # the time grows at least as the size does
            return times[-1] / share
    power = np.clip(math.log2(times[-1] / times[-4]), 1, _STEEPEST)  # those two sizes differ twofold
    return min(bound, times[-1] / _SHARES[-1] ** power)
