"""Sparse factors, multigrid and patterns, against SciPy."""

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.sparse.linalg import spsolve

from torchvip._core import TimeLimit
from torchvip._linalg import SparseMatrix, find_pattern, gmres, values_on
from torchvip._linalg._sparse import _multigrid


def held(matrix):
    entries = sparse.coo_matrix(matrix)
    return SparseMatrix.of(entries.row, entries.col, entries.data, *entries.shape)


def laplacian(side, drift=0.0):
    line = sparse.diags([-1 - drift, 2.0, -1 + drift], [-1, 0, 1], (side, side))
    return sparse.csr_matrix(sparse.kronsum(line, line))


def test_a_zero_pivot_in_a_later_factorisation_is_noticed():
    matrix = held(np.array([[1.0, 1, 0], [1, 1, 0], [0, 0, 1]]))
    right = np.array([[1.0, 2, 3]])
    assert matrix.factor(np.ones((1, 3)))(right) == pytest.approx(np.array([[0, 1, 1.5]]))
    assert np.isnan(matrix.factor(np.zeros((1, 3)))(right)).all()
    assert matrix.factor(np.ones((1, 3)))(right) == pytest.approx(np.array([[0, 1, 1.5]]))


@pytest.mark.parametrize("drift", [0, 0.3])
@pytest.mark.parametrize("cycles", [20, 0])
def test_multigrid_solves_on_a_face_or_falls_back_on_factors(drift, cycles, monkeypatch):
    monkeypatch.setattr(_multigrid, "_SMALLEST", 100)
    monkeypatch.setattr(_multigrid, "_MOST_CYCLES", cycles)
    rng, grid = np.random.default_rng(0), laplacian(30, drift)
    matrix, free, right = held(grid), rng.random(900) < 0.9, rng.normal(size=900)
    assert matrix.suits_multigrid
    found = matrix.factor(np.zeros((1, 900)), free[None])((right * free)[None])[0]
    truth = spsolve(grid[free][:, free], right[free])
    assert np.linalg.norm(found[free] - truth) <= (0.03 if cycles else 1e-10) * np.linalg.norm(truth)
    assert not found[~free].any()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("matrix", [laplacian(40, 0.2), sparse.random(1500, 1500, 0.002, "csr", random_state=0)])
def test_a_pattern_and_its_values_take_few_products(matrix, dtype):
    calls, eps = [], np.finfo(dtype).eps
    times = lambda v: calls.append(1) or (matrix.astype(dtype) @ v.astype(dtype)).astype(float)
    pattern = find_pattern(times, matrix.shape[0], eps)
    values = values_on(pattern, times, eps)
    assert abs(sparse.csr_matrix((values, (pattern.rows, pattern.columns)), matrix.shape) - matrix).max() < 10 * eps
    assert len(calls) < 250
    assert values_on(pattern, lambda v: times(v) + v[::-1], eps) is None


def test_a_dense_matrix_has_no_pattern():
    matrix = np.random.default_rng(0).normal(size=(600, 600))
    assert find_pattern(lambda v: matrix @ v, 600, 2e-16) is None


def test_gmres_stops_at_the_time_limit():
    calls = []
    with TimeLimit(-1):
        _, error = gmres(lambda v: calls.append(1) or v.roll(1, -1), torch.eye(50)[:1], 1e-6)
    assert (len(calls), error.item()) == (0, 1)
