"""A row that only fades away is no root, and a true root is not taken for such a row."""

import numpy as np
import pytest
import torch
from helpers import close, quietly, tensor

import torchvip as vip
from torchvip import operators, sets

both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


@both_dtypes
@pytest.mark.parametrize("is_curved", [False, True])
def test_a_row_that_a_constraint_balances_has_not_faded(is_curved, dtype):
    """exp(2 x) falls by many decades from the start. At the answer, zero, F is minus the normal (1, 1, 1)."""
    ones = torch.ones(3, dtype=dtype)
    C = sets.Ball(-ones, 3**0.5) & sets.Box(-9, 99) if is_curved else sets.HalfSpace(ones, 0)
    result = vip.solve(lambda x: (2 * x).exp() - 2, C, ones * torch.tensor([21, -20, -1]))
    assert result.converged
    assert result.x.abs().max() < 1e-5


@both_dtypes
@pytest.mark.parametrize("start", [0.0, -13.0])
@pytest.mark.parametrize("tail", [lambda t: t.sigmoid() - 1, lambda t: -(-t.relu().square()).exp()])
def test_a_tail_that_rounds_to_zero_is_no_root(tail, start, dtype):
    result = quietly(vip.solve, tail, sets.Reals(), torch.tensor([start], dtype=dtype))
    assert result.status in ("diverged", "stalled")


@both_dtypes
@pytest.mark.parametrize("start", [8.0, 200.0])
@pytest.mark.parametrize("C", [sets.Orthant(), sets.Polyhedron(A_ub=[[-1, 1], [-2, 1]], b_ub=[1, 2])])
@pytest.mark.parametrize("tail", [lambda t: t.tanh() - 1, lambda t: t / (1 + t * t).sqrt() - 1])
def test_a_start_far_out_in_a_tail_finds_no_root(tail, C, start, dtype):
    F = lambda x: torch.stack([tail(x[0]), x[1] - 1])
    assert not quietly(vip.solve, F, C, torch.tensor([start, 0], dtype=dtype), max_iter=150).converged


@both_dtypes
def test_a_start_where_a_well_has_underflowed_finds_its_bottom(dtype):
    result = vip.solve(lambda x: (x - 1) * (-((x - 1) ** 2)).exp(), sets.Reals(), torch.tensor([40], dtype=dtype))
    close(result.x, [1], 1e-5)


@both_dtypes
@pytest.mark.parametrize(
    ("F", "C"),
    [
        (lambda x: (x - 1).clamp_max(0), sets.Reals()),
        (lambda x: -(x < 1).to(x.dtype), sets.Reals()),
        (lambda x: x.tanh() - 1, sets.Box(0, 50)),
        (lambda x: x * 0.3 - x.flip(0) * 0.3, sets.Reals()),
    ],
    ids=["hinge", "jump", "held by a bound", "homogeneous"],
)
def test_a_start_among_true_solutions_is_one(F, C, dtype):
    result = vip.solve(F, C, torch.tensor([50, 50], dtype=dtype))
    close(result.x, [50, 50])
    assert result.converged


@both_dtypes
@pytest.mark.parametrize("power", [2, 3, 5])
@pytest.mark.parametrize("edge", [1.2, 1.7, 2.1])
def test_a_row_that_is_zero_beyond_its_root_has_not_faded(edge, power, dtype):
    method = vip.methods.ProjectedGradient(step_size=1.0)
    result = vip.solve(
        lambda x: -((edge - x).relu() ** power), sets.Reals(), torch.zeros(1, dtype=dtype), method=method
    )
    assert result.converged
    assert result.x >= edge


@both_dtypes
def test_logistic_regression_on_separable_data_diverges(dtype):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(10, 5))
    A = torch.tensor(A * np.sign(A.sum(1))[:, None], dtype=dtype)
    result = quietly(vip.solve, lambda x: -(-A @ x).sigmoid() @ A, sets.Reals(), torch.zeros(5, dtype=dtype))
    assert result.status == "diverged"


@pytest.mark.parametrize("seed", [90, 139, 157, 196])
def test_a_stair_of_rounding_in_a_logistic_loss_is_no_root(seed):
    n = [2, 3, 8][seed % 3]
    A = torch.randn(5 * n, n, generator=torch.Generator().manual_seed(seed))
    labels = (A.sum(1) > 0).float()
    F = lambda x: ((A @ x).sigmoid() - labels) @ A
    assert not quietly(vip.solve, F, sets.Reals(), torch.zeros(n), max_iter=150).converged


def test_an_idle_constraint_does_not_excuse_a_weak_row():
    F = lambda x: torch.stack([-(-x[0].square()).exp(), x[1] - 0.3, x[2] ** 3 + x[2] - 1])
    C = sets.Polyhedron(A_ub=[[-1, 1, 1], [-2, 1, 3]], b_ub=[1, 2])
    assert not quietly(vip.solve, F, C, tensor([9, 0, 0]), max_iter=100).converged


@pytest.mark.parametrize("start", [20.0, 3000.0])
def test_a_probit_loss_on_separable_data_has_no_minimum_where_it_has_underflowed(start):
    A = torch.tensor([[1.0, 0.2], [-0.3, 1.0], [0.5, 0.6]])
    F = operators.Gradient(lambda x: -torch.special.log_ndtr(A @ x).sum())
    assert not quietly(vip.solve, F, sets.Reals(), torch.full((2,), start), max_iter=150).converged
