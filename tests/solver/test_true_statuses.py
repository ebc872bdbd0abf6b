"""A status is true at every scale, and a solve that cannot succeed ends soon."""

import numpy as np
import pytest
import torch
from helpers import close, quietly, randn, tensor
from scipy import optimize, sparse
from torch.nn.functional import pad

import torchvip as vip
from torchvip import operators, sets
from torchvip._core import TimeLimit
from torchvip._linalg import SparseMatrix
from torchvip.methods._default import _sequence

both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
POSITIVE = [sets.Orthant(), lambda x: x.clamp_min(0), sets.Polyhedron(A_ub=[[1, 1]], b_ub=[9], lower=0)]


@both_dtypes
@pytest.mark.parametrize("C", POSITIVE)
def test_a_trace_concentration_is_accurate_in_its_own_digits(C, dtype):
    F = lambda x: torch.stack([x[0] * x[1] - 1e-15, x[1] - x[0] - 0.1])
    close(vip.solve(F, C, torch.ones(2, dtype=dtype)).x / tensor([1e-14, 0.1]), [1, 1], 1e-4)


@both_dtypes
def test_a_tiny_root_beside_one_at_zero(dtype):
    F = lambda x: torch.stack([x[0] ** 3, x[1] ** 2 - 1e-24, x[2] - 1])
    x = vip.solve(F, sets.Orthant(), torch.ones(3, dtype=dtype)).x
    assert x[0] == 0
    close(x[1:] / tensor([1e-12, 1]), [1, 1], 1e-5)


@both_dtypes
@pytest.mark.parametrize("method", ["auto", "extragradient"])
def test_a_root_at_zero_is_returned_as_zero(method, dtype):
    F = lambda x: x + x.flip(0) * torch.tensor([1, -1]) + x**3
    assert not vip.solve(F, sets.Reals(), torch.ones(2, dtype=dtype), method=method).x.any()


@pytest.mark.parametrize("root", [0, 1e-12])
def test_a_root_that_the_rounding_of_f_blurs_converges(root):
    close(vip.solve(lambda x: (x + 0.1).exp() - np.exp(0.1 + root), sets.Reals(), tensor([1])).x, [root], 1e-14)


def test_a_near_miss_of_zero_is_no_root():
    assert quietly(vip.solve, lambda x: x * x + 1e-18, sets.Reals(), tensor([1])).status in ("stalled", "diverged")


@pytest.mark.parametrize("C", [sets.Reals(), sets.Orthant()])
def test_rounding_that_hides_a_load_is_precision(C, n=1000):
    F = lambda x: (2 * x - pad(x, (1, 0))[:-1] - pad(x, (0, 1))[1:]) * (n + 1) ** 2 - 1
    result = quietly(vip.solve, F, C, torch.zeros(n))
    places = torch.arange(1, n + 1) / (n + 1)
    assert result.status == "precision"
    close(result.x, places * (1 - places) / 2, 1e-3)


def wells(x):
    return (x**2 - 1).square().sum(-1)


@pytest.mark.parametrize(
    "C", [sets.Box(-3, 3), sets.Ball(0, 5) & sets.Box(-3, 3), sets.SublevelSet(lambda x: x @ x - 25)]
)
def test_newton_does_not_end_on_the_hill_between_two_wells(C):
    result = vip.solve(operators.Gradient(wells), C, tensor([0.2, -0.3]), jacobian=lambda x: (12 * x**2 - 4).diag())
    close(result.x, [1, -1])


@pytest.mark.parametrize("f", [wells, lambda x: wells(x).sum()])
def test_items_go_down_whether_f_is_one_sum_or_not(f):
    jacobian = lambda x: (12 * x**2 - 4).diag_embed()
    result = vip.solve(operators.Gradient(f), sets.Reals(), tensor([[0.2], [-0.1]]), jacobian=jacobian, batched=True)
    close(result.x, [[1], [-1]])


def test_a_function_without_a_minimum_does_not_converge_at_its_maximum():
    result = quietly(vip.solve, operators.Gradient(lambda x: -x @ x), sets.Reals(), tensor([1, 2]))
    assert result.status == "diverged"
    assert result.x.square().sum() >= 5


def test_a_concave_fraction_ends_in_a_corner():
    F = operators.Fractional(-torch.eye(2).double(), [0, 0], 0, [0, 0], 1)
    close(vip.solve(F, sets.Box(-1, 1), tensor([0.3, -0.2]), jacobian=lambda x: -2 * torch.eye(2)).x, [1, -1])


@pytest.mark.parametrize("max_iter", [2, 1000])
def test_no_start_on_a_bumpy_function_ends_higher(max_iter):
    f = lambda x: (5 * x).cos().sum(-1) + x.square().sum(-1) / 20
    x0 = 3 * randn(200, 1)
    result = quietly(vip.solve, operators.Gradient(f), sets.Reals(), x0, batched=True, max_iter=max_iter)
    assert (f(result.x) <= f(x0) + 1e-6).all()
    assert max_iter == 2 or result.converged.all()


@both_dtypes
def test_every_unbounded_program_gets_its_certificate(dtype, n=12):
    rng = np.random.default_rng(0)
    statuses = []
    for _ in range(25):
        A, cost = rng.integers(-2, 3, (n, n)) * (rng.random((n, n)) < 0.25), rng.integers(-2, 4, n)
        b = rng.integers(0, 4, n)
        if optimize.linprog(cost, A, b).status == 3:
            F, C = operators.Affine(np.zeros((n, n)), cost), sets.Polyhedron(A_ub=A, b_ub=b, lower=0)
            statuses.append(quietly(vip.solve, F, C, torch.zeros(n, dtype=dtype), max_iter=1).status)
    assert len(statuses) > 8
    assert set(statuses) == {"infeasible"}


@pytest.mark.parametrize(("start", "noise"), [(12, 1e-2), (1e6, 1e-2), (12, 1e-4)])
def test_noise_is_noticed_from_a_far_start(start, noise):
    x0 = torch.full((10,), float(start), dtype=torch.float64)
    result = quietly(vip.solve, lambda x: x - 3 + noise * torch.randn_like(x), sets.Reals(), x0, max_iter=400)
    assert (result.status, result.stage) == ("noisy", "stochastic")
    assert "homotopy" not in result.stages
    close(result.x, [3] * 10, noise)


def test_no_stage_begins_twice_at_one_point(monkeypatch):
    begun, beginnings = _sequence._begun, []

    def noting(vi, run, stage, origin):
        beginnings.append((stage.kind, *origin.x.tolist()))
        return begun(vi, run, stage, origin)

    monkeypatch.setattr(_sequence, "_begun", noting)
    assert quietly(vip.solve, lambda x: 2 + x.sin(), sets.Reals(), tensor([-np.pi / 2])).status != "converged"
    assert len(set(beginnings)) == len(beginnings) > 4


@pytest.mark.parametrize("C", [sets.Reals(), sets.SecondOrderCone(3.0)])
def test_a_monotone_problem_without_a_solution_is_given_up_soon(C):
    F = lambda x: (x - x.roll(1)).tanh() - (x.roll(-1) - x).tanh() + tensor([0.3, -0.2, -0.4])
    result = quietly(vip.solve, F, C, tensor([0, 0, 0]))
    assert result.status in ("diverged", "stalled")
    assert result.iterations < 700


@pytest.mark.parametrize(("skew", "diagonal"), [(0, 9), (1, 9), (1, -9)], ids=["ldl", "lu", "pivoted"])
def test_factors_that_would_outlast_the_time_limit_are_not_begun(skew, diagonal, monkeypatch, n=25_000):
    """A random graph fills in, and its factors would take minutes. A tree of that size has no fill."""
    monkeypatch.setattr("time.monotonic", lambda: 0.0)
    rng = np.random.default_rng(0)

    def solved(rows, columns):
        K = sparse.csr_array((np.full(len(rows), 0.1), (rows, columns)), (n, n))
        M = sparse.coo_array(diagonal * sparse.identity(n) + K + (1 - 2 * skew) * K.T)
        matrix = SparseMatrix.of(M.row, M.col, M.data, n, n)
        return matrix.times(matrix.factor(None)(np.ones((1, n))))

    limit = TimeLimit(1)
    with limit:
        np.testing.assert_allclose(solved(np.arange(n), np.arange(n) // 2), 1)
        assert np.isnan(solved(np.arange(n).repeat(4), rng.integers(n, size=4 * n))).all()
    assert limit.has_passed()


def test_multigrid_that_cannot_coarsen_factors_nothing_large(n=40_000):
    rng = np.random.default_rng(0)
    K = sparse.csr_array((np.full(4 * n, 0.1), (np.arange(n).repeat(4), rng.integers(n, size=4 * n))), (n, n))
    M = sparse.coo_array(9 * sparse.identity(n) + K + K.T)
    matrix = SparseMatrix.of(M.row, M.col, M.data, n, n)
    assert matrix.suits_multigrid
    np.testing.assert_allclose(matrix.times(matrix.factor(None)(np.ones((1, n)))), 1, 1e-2)


@both_dtypes
@pytest.mark.parametrize("unit", [1e-5, 1, 1e5])
@pytest.mark.parametrize("has_ball", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_a_zero_whose_row_is_all_rounding_converges(seed, has_ball, unit, dtype):
    """The constants of such a row cancel inside F, and leave stairs on a slope."""
    n = 24
    y = (torch.arange(n) % 3 == 0).to(dtype)
    c = torch.linspace(-1.3, 1.1, n, dtype=torch.float64) + tensor(np.random.default_rng(seed).normal(0, 1e-3, n))
    q = (0.1 * y + (y + c).tanh() + 0.5 * has_ball * y).to(dtype) + torch.finfo(dtype).eps * c.sin().to(dtype)
    C = sets.Orthant() & sets.Ball(0, unit * 8**0.5) if has_ball else sets.Orthant()
    result = vip.solve(lambda x: 0.1 * x / unit + ((x / unit + c.to(dtype)).tanh() - q), C, 0 * y + unit, max_iter=100)
    close(result.x / unit, y, 100 * torch.finfo(dtype).eps + 1e-10)


@pytest.mark.parametrize("seed", range(4))
def test_terms_that_cancel_within_F_do_not_keep_a_curved_set_from_converging(seed):
    y = torch.tensor(np.random.default_rng(seed).uniform(-1, 1, 36), dtype=torch.float32)
    y[0] = 0.02
    C = sets.SublevelSet(lambda x: x @ x - y @ y)
    result = vip.solve(lambda x: x.sigmoid() - (y.sigmoid() + 1e-3 * y), C, 0 * y, max_iter=50)
    assert result.converged
    assert (result.x - y).abs().max() < 1e-5


@pytest.mark.parametrize(
    ("C", "rest"),
    [
        (vip.penalties.L1([0.0, 1.0, 1.0]), [2.0, 3.0]),
        (sets.Product([sets.Orthant(), sets.Ball()], [1, 2]), [0.6, 0.8]),
    ],
)
def test_the_others_rounding_does_not_excuse_a_weak_row_that_is_free(C, rest):
    def F(x):
        return torch.tensor([1e-10, 1, 1]) * (x - torch.tensor([5.0, 3, 4]))

    result = vip.solve(F, C, torch.tensor([1.0, *rest]))
    assert result.converged
    assert (result.x - torch.tensor([5.0, *rest])).abs().max() < 1e-4


@pytest.mark.parametrize("seed", [16, 31, 38, 39])
def test_a_root_between_two_stairs_of_a_nearly_flat_term_converges(seed):
    rng = np.random.default_rng(seed)
    y, slope, shift = rng.uniform(0.01, 0.02, 4), rng.uniform(0.03, 0.1, 4), rng.uniform(0.5, 1.5, 4)
    parts = y, slope, shift, np.tanh(slope * y + shift) + 0.02 * y
    y, slope, shift, level = (torch.tensor(part, dtype=torch.float32) for part in parts)
    result = vip.solve(lambda x: ((slope * x + shift).tanh() - level) + 0.02 * x, sets.Reals(), 0 * y)
    close(result.x, y, 1e-5)
