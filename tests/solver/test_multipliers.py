import numpy as np
import pytest
import torch
from helpers import close, monotone_matrix, randn, tensor
from scipy import optimize, sparse

import torchvip as vip
from torchvip import operators, sets


@pytest.mark.parametrize(("n", "convert"), [(8, np.asarray), (150, sparse.csr_array)])
@pytest.mark.parametrize("declared", [True, False])
def test_they_are_the_marginals_of_a_linear_program(n, convert, declared):
    rng = np.random.default_rng(n)
    A, E = (rng.normal(size=(m, n)) * (rng.random((m, n)) < 6 / n) for m in (n, n // 4))
    x, cost = rng.random(n), rng.normal(size=n)
    rows = {"A_ub": convert(A), "b_ub": A @ x + rng.random(n), "A_eq": convert(E), "b_eq": E @ x}
    truth = optimize.linprog(cost, bounds=(0, 2), **rows)
    F = operators.Affine(sparse.csr_array((n, n)), cost) if declared else lambda x: 0 * x + tensor(cost)
    result = vip.solve(F, sets.Polyhedron(**rows, lower=0, upper=2), torch.zeros(n).double())
    close(result.x, truth.x, 1e-7)
    found, expected = result.multipliers, (truth.ineqlin, truth.eqlin, truth.lower, truth.upper)
    for ours, theirs in zip((-found.ub, -found.eq, found.lower, -found.upper), expected, strict=True):
        close(ours, theirs.marginals, 1e-7)


@pytest.mark.parametrize("method", ["auto", "extragradient"])
def test_they_balance_f_on_a_product_in_a_batch(method):
    parts = [sets.Simplex(), sets.HalfSpace([1, 2], -1), sets.Simplex(2), sets.Box(0, 0.1), sets.Simplex(3)]
    F = operators.Affine(monotone_matrix(10), randn(3, 10))
    result = vip.solve(F, sets.Product(parts, [2] * 5), torch.zeros(3, 10).double(), batched=True, method=method)
    m, zero = result.multipliers, torch.zeros(3)
    pushed = torch.stack([m.eq[:, 0], m.ub[:, 0], m.eq[:, 1], zero, m.eq[:, 2]], 1).repeat_interleave(2, 1)
    pushed[:, 3] *= 2
    close(F(result.x) + pushed - m.lower + m.upper, torch.zeros(3, 10))
    assert min(m.ub.min(), m.lower.min(), m.upper.min()) >= 0
    assert not m.lower[:, 2:4].any()


@pytest.mark.parametrize("declared", [True, False])
def test_they_are_differentiable(declared):
    def prices(q, b):
        F, C = operators.Affine(np.diag([1, 2, 3]), q), sets.Polyhedron(A_ub=[[1, 1, 1]], b_ub=b, lower=0)
        m = vip.solve(F if declared else F.__call__, C, torch.zeros(3).double()).multipliers
        return torch.cat([m.ub, m.lower])

    inputs = tensor([-3, -4, 1]).requires_grad_(), tensor([2]).requires_grad_()
    close(prices(*inputs).detach(), [2, 0, 0, 3])
    assert torch.autograd.gradcheck(prices, inputs, fast_mode=True)


def test_they_describe_the_set_as_it_was_and_only_a_polyhedral_one():
    upper = tensor([1, 1])
    result = vip.solve(lambda x: x - 3, sets.Box(0, upper), torch.zeros(2).double())
    upper += 9
    close(result.multipliers.upper, [2, 2])
    assert vip.solve(lambda x: x - 3, sets.Ball(), torch.zeros(2)).multipliers is None
