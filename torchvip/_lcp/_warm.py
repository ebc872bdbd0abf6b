"""What is kept between solves of one operator on one set: the last solution, and K with its scaling and factors.

Nothing here can make an answer stale. The solution is only a first guess, and K is used only if it equals, entry by
entry, what the data give now. A solve takes the record out while it works, so no two threads share factors.
"""

import weakref
from typing import NamedTuple

import torch
from torch import Tensor

from .._linalg import Array, Entries, Matrix, SquareMatrix, as_tensor, copied
from ._system import System


class _Record(NamedTuple):
    feasible_set: weakref.ref
    start: Array
    w: Array
    data: list[Tensor]  # copies of M and the rows
    matrices: list[SquareMatrix] | None
    fingerprint: object  # of the data that `small_system` was built from
    small_system: System | None


_RECORDS: weakref.WeakKeyDictionary[object, _Record] = weakref.WeakKeyDictionary()


class WarmStart(NamedTuple):
    """One solve's view of the record."""

    system: System  # with the old K, if that is still right
    w: Array | None  # the last solution, if this solve starts from it, or from where the last one did
    data: list[Tensor] | None  # None for the first solve, since most operators are solved only once


def take_warm_start(operator: object, feasible_set: object, system: System, start: Array) -> WarmStart:
    record = _RECORDS.pop(operator, None)
    if record is None or record.feasible_set() is not feasible_set or not _is_alike(record.w, system.constraints.lower):
        return WarmStart(system, None, None)
    n = system.constraints.n
    # Where there are several solutions, a new start may be meant to find another.
    is_continued = _is_near(start, record.w[:, :n]) or _is_near(start, record.start)
    w = record.w if is_continued else None
    if system.is_compiled:  # it assembles K in less time than comparing takes
        return WarmStart(system, w, None)
    data = _tensors(system.M) + _tensors(system.constraints.facets.rows)
    if len(data) == len(record.data) and all(map(_is_equal, data, record.data)):
        return WarmStart(System(system.M, system.constraints, record.matrices), w, record.data)
    M = system.M if isinstance(system.M, Entries) else copied(system.M)  # a dense K may share M's memory
    return WarmStart(System(M, system.constraints), w, [tensor.clone() for tensor in data])


def keep_warm_start(
    operator: object, feasible_set: object, warm: WarmStart, start: Array, w: Array, fingerprint: object = None
) -> None:
    matrices = warm.system.assembled if warm.data else None
    small_system = None
    if fingerprint is not None:  # M may share the caller's memory
        small_system = System(copied(warm.system.dense_M), warm.system.constraints)
    _RECORDS[operator] = _Record(
        weakref.ref(feasible_set), copied(start), copied(w), warm.data or [], matrices, fingerprint, small_system
    )


def was_solved(operator: object, feasible_set: object) -> bool:
    record = _RECORDS.get(operator)
    return record is not None and record.feasible_set() is feasible_set


def kept_system(operator: object, fingerprint: object) -> System | None:
    """The last solve's, if it was built from the same bytes. Nothing writes to its arrays, so threads may share it."""
    record = _RECORDS.get(operator)
    if record is None or record.fingerprint != fingerprint:
        return None
    return record.small_system


def _tensors(matrix: Matrix | Array) -> list[Tensor]:
    if isinstance(matrix, Entries):
        return [matrix.rows, matrix.columns, matrix.values.detach()]
    return [as_tensor(matrix).detach()]


def _is_alike(a: Array, b: Array) -> bool:
    return type(a) is type(b) and a.shape == b.shape and getattr(a, "device", None) == getattr(b, "device", None)


def _is_equal(a: Tensor, b: Tensor) -> bool:
    return _is_alike(a, b) and a.dtype == b.dtype and torch.equal(a, b)


def _is_near(a: Array, b: Array) -> bool:
    """To the rounding of float32."""
    return a.shape == b.shape and bool((abs(a - b) <= 1e-6 * abs(b)).all())
