"""The second-order engine, against SciPy and against planted solutions."""

import numpy as np
import pytest
import torch
from helpers import close, monotone_matrix, randn, residual, tensor
from scipy import optimize, sparse

import torchvip as vip
from torchvip import operators, sets


def planted(seed, n, twist):
    """A sparse, degenerate, badly scaled problem whose only solution is known."""
    rng = np.random.default_rng(seed)
    A, E, T = (sparse.random(m, n, 3 / n, "csr", random_state=rng) for m in (n, n // 4, n))
    scale, x = 10 ** rng.uniform(-2, 2, n), rng.random(n) * (rng.random(n) < 0.6)
    E, M = sparse.vstack([E, E[:3]]), 1e-3 * sparse.identity(n) + twist * (T - T.T)
    prices, slack, held = (rng.random(n) * (rng.random(n) < 0.4) for _ in range(3))
    q = held * (x == 0) - M @ x - A.T @ prices - E.T @ rng.normal(size=E.shape[0])
    D = sparse.diags(scale)
    C = sets.Polyhedron(A_ub=A @ D, b_ub=A @ x + slack * (prices == 0), A_eq=E @ D, b_eq=E @ x, lower=0)
    return operators.Affine(D @ M @ D, scale * q), C, scale, x


@pytest.mark.parametrize("twist", [0, 1])
@pytest.mark.parametrize(("seed", "n"), [(0, 30), (1, 30), (2, 400), (3, 400)])
def test_a_degenerate_sparse_problem_takes_one_step(seed, n, twist):
    F, C, scale, x = planted(seed, n, twist)
    result = vip.solve(F, C, torch.zeros(n).double())
    close(result.x * tensor(scale), x, 1e-6)
    assert result.iterations == 1


def test_a_batch_of_linear_programs_agrees_with_highs():
    A, cost = randn(6, 5, 8), randn(6, 8)
    C = sets.Polyhedron(A_ub=A, b_ub=1, lower=-1, upper=1)
    result = vip.solve(operators.Affine(torch.zeros(8, 8), cost), C, 0 * cost, batched=True)
    close(
        result.x, np.stack([optimize.linprog(c, a, np.ones(5), bounds=(-1, 1)).x for c, a in zip(cost, A, strict=True)])
    )


@pytest.mark.parametrize("through_numpy", [False, True])
def test_a_market_as_a_plain_function(through_numpy):
    M, q = torch.zeros(4, 4).double(), tensor([0.02, 0.03, 0.07, -5e4])
    M[:3, 3], M[3, :3] = -1, 1
    F = (lambda x: M.numpy() @ x.numpy() + q.numpy()) if through_numpy else lambda x: M @ x + q
    result = vip.solve(F, sets.Box(0, [3e4, 1e4, 4e4, np.inf]), torch.zeros(4).double())
    close(result.x / tensor([3e4, 1e4, 1e4, 0.07]), [1] * 4)
    assert result.evaluations < 200


def test_an_f_that_autograd_sees_only_in_part():
    M, x = 300 * monotone_matrix(6) * tensor(np.logspace(-2, 0, 6)).outer(tensor(np.logspace(-2, 0, 6))), randn(6)
    result = vip.solve(lambda z: M @ (z.detach() - x) + 1e-3 * (z - x), sets.Reals(), 0 * x)
    close(result.x, x)
    assert result.evaluations < 300


@pytest.mark.parametrize("C", [sets.SecondOrderCone(0.5), sets.Ball(0, 50), sets.Simplices(torch.arange(600) // 3, 2)])
def test_newton_steps_beat_first_order_ones_on_other_sets(C):
    shape = (600,) if isinstance(C, sets.Simplices) else (20, 3)
    n, q = np.prod(shape), 1e-2 * randn(*shape)
    turn = torch.linalg.qr(randn(n, n))[0]
    M = turn @ (tensor(np.logspace(-5, 0, n))[:, None] * turn.T)
    F = lambda x: (M @ x.flatten()).view(shape) + q
    result = vip.solve(F, C, torch.zeros(shape).double(), tol=1e-9)
    assert residual(F, C, result.x) <= 1.1e-9
    assert result.iterations <= 100  # first-order steps alone take thousands
