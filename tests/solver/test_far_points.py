"""Starts and answers far from the origin, and points that run off."""

import numpy as np
import pytest
import torch
from helpers import close, quietly, tensor

import torchvip as vip
from torchvip import sets

both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


@both_dtypes
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("is_penalty", [False, True])
def test_a_bounded_F_does_not_run_off_from_a_far_start(is_penalty, seed, dtype):
    y, start = torch.tensor(np.random.default_rng(seed).normal(size=(2, 3)), dtype=dtype)
    C = vip.penalties.L1(1e-3) if is_penalty else sets.SublevelSet(lambda x: (x - y).sum().exp() - 1)
    normal = 1e-3 * y.sign() if is_penalty else 1
    result = vip.solve(lambda x: x.tanh() - y.tanh() - normal, C, 10 * start, max_iter=150)
    assert result.converged
    assert (result.x - y).abs().max() < 1e-3


@pytest.mark.parametrize(("dtype", "offset"), [(torch.float32, 1e3), (torch.float64, 1e7)])
def test_curvature_far_from_the_origin_excuses_no_row(dtype, offset):
    y = torch.linspace(-1, 1, 301, dtype=dtype)
    G = lambda z: z**3 + z / 10
    result = vip.solve(lambda x: G(x - offset) - G(y), sets.Reals(), offset + y + 0.1 * (torch.arange(301) == 150))
    close(result.x - offset, y, 2e-3)


@pytest.mark.parametrize("seed", [0, 2, 5, 11])
def test_a_bounded_F_is_not_taken_for_linear_where_it_has_run_off(seed):
    rng = np.random.default_rng(seed)
    Q = torch.tensor(np.linalg.qr(rng.normal(size=(6, 6)))[0])
    y, start = torch.tensor(rng.normal(size=(2, 6)))
    G = lambda z: z.tanh() + 0.3 * (Q @ z).tanh() @ Q
    result = vip.solve(lambda x: G(x) - G(y) - Q[0], sets.HalfSpace(Q[0], Q[0] @ y), 300 * start)
    close(result.x, y, 1e-6)


@both_dtypes
@pytest.mark.parametrize("seed", range(6))
def test_a_start_far_along_a_ray_finds_no_solution_where_there_is_none(seed, dtype):
    """M does not see the direction d, and <q, d> is -1 beside entries of q near ten."""
    rng = np.random.default_rng(seed)
    across = np.eye(8) - np.eye(8)[0]
    root = rng.integers(-2, 3, (8, 8)) @ across
    q = rng.integers(-20, 21, 8)
    q[0] -= q.sum() + 1
    M, q = (torch.tensor(part, dtype=dtype) for part in (root.T @ root, q))
    start = torch.full((8,), 3e-3 / torch.finfo(dtype).eps, dtype=dtype)
    assert not quietly(vip.solve, lambda x: M @ x + q, lambda x: x.clamp_min(0), start, max_iter=100).converged


def test_an_unknown_without_a_row_excuses_no_point_that_has_run_off():
    """x = y is given, and the last two rows ask for z - y = 1 and z - y = 2."""
    F = lambda x: torch.stack([0 * x[0], x[1] - x[2] + 1, x[2] - x[1] - 2])
    C = sets.Polyhedron(A_eq=[[1, -1, 0]], b_eq=[0])
    assert not quietly(vip.solve, F, C, torch.full((3,), 1e7), max_iter=100).converged


@pytest.mark.parametrize("seed", [2, 5, 7])
def test_a_monotone_problem_is_not_given_up_on_a_plateau(seed):
    rng = np.random.default_rng(seed)
    A, y, start = (torch.tensor(rng.normal(size=size)) for size in ((12, 6), 6, 6))
    G = lambda z: (A @ z).sigmoid() @ A
    close(vip.solve(lambda x: G(x - 1e4) - G(y), sets.Reals(), 1e4 + 1e3 * start).x - 1e4, y, 1e-4)


@pytest.mark.parametrize("is_curved", [False, True])
def test_a_slow_step_far_from_the_origin_is_not_taken_for_rounding(is_curved):
    y = tensor([0.6, 0.0, -0.8])
    G = lambda z: z**3 + z / 10
    C = sets.SublevelSet(lambda x: (x - 1e8).square().sum() - 1) if is_curved else sets.Reals()
    result = vip.solve(lambda x: G(x - 1e8) - G(y) - is_curved * y, C, 1e8 + tensor([9, -7, 12]))
    close(result.x - 1e8, y, 1e-2)


@pytest.mark.parametrize("is_constrained", [False, True])
def test_a_warm_start_far_from_the_origin_is_improved_and_has_its_gradient(is_constrained):
    """With the constraint, x[0] = x[1] at the answer, and the multiplier is one."""
    y, normal = tensor([0.4, 0.4, -0.2]), tensor([1, -1, 0])
    G = lambda z: z**3 + z / 10
    q = (-G(y) - is_constrained * normal).requires_grad_()
    C = sets.Polyhedron(A_ub=normal[None], b_ub=[0]) if is_constrained else sets.Reals()
    x = vip.solve(lambda x: G(x - 1e8) + q, C, 1e8 + y + 0.03).x - 1e8
    close(x.detach(), y, 1e-3)
    slopes = tensor([0.5, 0.5, 0]) if is_constrained else tensor([1, 0, 0])
    close(torch.autograd.grad(x[0], q)[0], -slopes / (3 * 0.4**2 + 0.1), 1e-2)


@pytest.mark.parametrize("seed", range(3))
def test_a_steep_F_far_from_the_origin_is_not_taken_for_drowned(seed):
    y, start = torch.tensor(np.random.default_rng(seed).normal(size=(2, 30)))
    G = lambda z: z.exp() + 2 * (2 * z - z.roll(1) - z.roll(-1))
    close(vip.solve(lambda x: G(x - 1e8) - G(y), sets.Reals(), 1e8 + start).x - 1e8, y, 1e-3)
