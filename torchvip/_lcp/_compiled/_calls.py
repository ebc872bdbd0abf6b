"""Runs the kernels over a batch, on as many threads as torch uses."""

import importlib
import itertools
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import torch

from ..._core import is_late
from ..._linalg import LARGEST_UNBLOCKED
from .._accuracy import Limits

try:
    _kernels: Any = importlib.import_module("._kernels", __package__)
except ImportError:
    _kernels = None

IS_BUILT = _kernels is not None
LARGEST_COMPILED = LARGEST_UNBLOCKED if IS_BUILT else 0  # unknowns and rows
_WORK_PER_CHUNK = 2**25  # in size^3: a few milliseconds, which is worth a thread and keeps the time limit


class Data(NamedTuple):
    M: np.ndarray  # (1 or items, n, n)
    rows: np.ndarray  # (1 or items, m, n)
    lower: np.ndarray  # (items, n + m)
    upper: np.ndarray


def solve(data: Data, c: np.ndarray, start: np.ndarray, is_warm: bool, limits: Limits) -> tuple[np.ndarray, ...]:
    """Each item's point, K w + c, and three numbers: its backward error, its residual, and whether it has moved.

    The error is large where block pivoting has not settled.
    """
    w = start.copy()
    value = np.zeros(w.shape)
    summary = np.empty((len(w), 3))
    summary.fill(np.inf)
    _in_chunks(_kernels.solve, w.shape, (*data, c, w, value, summary, is_warm, limits), is_late)
    return w, value, summary


def backward_error(data: Data, c: np.ndarray, w: np.ndarray, sizes: np.ndarray, limits: Limits) -> np.ndarray:
    error = np.empty((len(w), 1))
    _in_chunks(_kernels.backward_error, w.shape, (*data, c, w, sizes, error, limits))
    return error


def solve_on_face(data: Data, free: np.ndarray, right: np.ndarray, is_transposed: bool) -> tuple[np.ndarray, ...]:
    """With K's rows for the free entries and the identity's for the others. Also the norms of side and residual."""
    answer = np.array(right, order="C")
    norms = np.empty((len(right), 2))
    _in_chunks(
        _kernels.solve_on_face, right.shape, (data.M, data.rows, free.view(np.uint8), answer, norms, is_transposed)
    )
    return answer, norms[:, :1], norms[:, 1:]


def _in_chunks(
    kernel: Callable[..., None], shape: tuple[int, ...], arguments: tuple, must_stop: Callable[[], bool] = bool
) -> None:
    """Calls kernel(*arguments, first, last) until every item is done. The kernels release the interpreter's lock."""
    items, size = shape
    chunk = max(_WORK_PER_CHUNK // (size + 10) ** 3, 1)
    if items <= chunk:
        kernel(*arguments, 0, items)
        return
    firsts = itertools.count(0, chunk)
    stopped = threading.Event()

    def work() -> None:
        try:
            while not stopped.is_set() and (first := next(firsts)) < items:
                kernel(*arguments, first, min(first + chunk, items))
                if must_stop():  # only the caller's thread knows the time limit
                    break
        finally:
            stopped.set()

    threads = min(torch.get_num_threads(), items // chunk)
    with ThreadPoolExecutor(threads) as pool:
        helpers = [pool.submit(work) for _ in range(threads - 1)]
        work()
    for helper in helpers:
        helper.result()  # raises what the helper raised
