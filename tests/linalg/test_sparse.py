"""Sparse factors, multigrid and patterns, against SciPy."""

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.sparse.linalg import spsolve

from torchvip._core import TimeLimit
from torchvip._linalg import Function, Jacobians, SparseMatrix, find_pattern, gmres, has_sparse_columns, values_on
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
    monkeypatch.setattr(_multigrid, "SMALLEST_FOR_MULTIGRID", 100)
    monkeypatch.setattr(_multigrid, "_MOST_CYCLES", cycles)
    rng, grid = np.random.default_rng(0), laplacian(30, drift)
    matrix, free, right = held(grid), rng.random(900) < 0.9, rng.normal(size=900)
    assert matrix.suits_multigrid
    found = matrix.factor(np.zeros((1, 900)), free[None])((right * free)[None])[0]
    truth = spsolve(grid[free][:, free], right[free])
    assert np.linalg.norm(found[free] - truth) <= (0.03 if cycles else 1e-10) * np.linalg.norm(truth)
    assert not found[~free].any()


def arrow(size):
    """Tridiagonal, with five full rows and two full columns."""
    matrix = sparse.lil_matrix(sparse.diags([1.0, 4, -2], [-1, 0, 1], (size, size)))
    matrix[::400] = 0.5
    matrix[:, :2] = 3
    return matrix.tocsr()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("matrix", "has_transpose", "most"),
    [
        (laplacian(40, 0.2), False, 9),
        (sparse.diags([1.0] * 3, [0, 1001, -1001], (3003, 3003), "csr"), False, 4),
        (sparse.random(1500, 1500, 0.002, "csr", random_state=0), True, 20),
        (arrow(2000), True, 24),
        (arrow(500), False, 500),
    ],
)
def test_a_pattern_and_its_values_take_few_products(matrix, has_transpose, most, dtype):
    product = lambda B: lambda stack: (B.astype(dtype) @ stack.T.astype(dtype)).T.astype(float)[:, None]
    times, transposed = product(matrix), product(matrix.T) if has_transpose else None
    assert has_sparse_columns(times, matrix.shape[0])
    pattern = find_pattern(times, transposed, matrix.shape[0])
    (values,), is_complete = values_on(pattern, times, transposed)
    assert abs(sparse.csr_matrix((values, (pattern.rows, pattern.columns)), matrix.shape) - matrix).max() < 1e-6
    assert is_complete
    assert pattern.products <= most
    assert not values_on(pattern, lambda v: times(v) + v[:, None, ::-1], transposed)[1] or most == 500


def test_a_dense_matrix_shows_in_a_few_columns():
    matrix = np.random.default_rng(0).normal(size=(600, 600))
    assert not has_sparse_columns(lambda stack: (stack @ matrix.T)[:, None], 600)


@pytest.mark.parametrize("seed", range(3))
def test_pivoted_factors_take_equations_in_any_order_and_any_units(seed):
    rng = np.random.default_rng(seed)
    scaled = sparse.diags(10 ** rng.uniform(-6, 6, 900)) @ laplacian(30, 0.3)
    shuffled, x = scaled.tocsr()[rng.permutation(900)], rng.random(900)
    matrix = held(shuffled)
    assert matrix.is_pivoted
    for _ in range(2):  # the second time in the kept ordering
        assert matrix.factor(None)((shuffled @ x)[None])[0] == pytest.approx(x, abs=1e-9)
    assert np.isnan(held(shuffled[np.r_[0, 0:899]]).factor(None)(x[None])).all()


def test_gmres_stops_at_the_time_limit():
    calls = []
    with TimeLimit(-1):
        _, error = gmres(lambda v: calls.append(1) or v.roll(1, -1), torch.eye(50)[:1], 1e-6)
    assert (len(calls), error.item()) == (0, 1)


def test_sums_in_no_fixed_order_do_not_fill_a_black_boxs_pattern():
    n = 400
    rows, weights = torch.arange(n).repeat(5), torch.rand(5 * n, dtype=torch.float64)

    def F(x):
        order = torch.randperm(len(rows))
        return (0 * x).index_add(0, rows[order], (weights * x[rows])[order]).detach()

    x = 1 + torch.rand(n, dtype=torch.float64)
    pattern = Jacobians(Function(F), (x, F(x))).pattern
    assert len(pattern.rows) == n


def test_a_large_constant_function_needs_no_difference_for_each_unknown():
    calls = []
    x = torch.zeros(5000, dtype=torch.float64)
    F = Function(lambda x: calls.append(1) or torch.ones_like(x), is_on_box=False)
    assert not Jacobians(F, (x, x + 1)).matrix((x, x + 1)).values.any() and len(calls) < 5
