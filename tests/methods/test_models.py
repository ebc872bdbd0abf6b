"""Sparse nonlinear models and layers, against SciPy and against the same problem stated otherwise."""

import numpy as np
import pytest
import torch
from helpers import close, randn, residual, tensor
from scipy import optimize, sparse

import torchvip as vip
from torchvip import operators, penalties, problems, sets


@pytest.mark.parametrize("p", [problems.water_network(20), problems.traffic(5)])
def test_a_model_is_solved_by_autograd_and_by_differences(p):
    traced = vip.solve(p.F, p.C, p.x0)
    opaque = vip.solve(lambda x: p.F(torch.from_numpy(x.numpy())), p.C, p.x0)
    assert max(residual(p.F, p.C, result.x) for result in (traced, opaque)) < 1e-8
    close(traced.x[-125:], opaque.x[-125:], 1e-6)  # deliveries and travel times are unique
    assert traced.stage == "interior-newton"
    assert opaque.evaluations < 3 * len(p.x0)


def test_the_travel_times_of_the_traffic_model_are_shortest_paths():
    p = problems.traffic(3)
    x = vip.solve(p.F, p.C, p.x0).x
    times = x[72:].view(3, 9)
    road_times = p.F(torch.cat([x[:72], 0 * x[72:]]))[:24]
    starts, ends = problems._models._grid_links(3)
    roads = sparse.csr_matrix((road_times, (np.r_[starts, ends], np.r_[ends, starts])))
    close(times, sparse.csgraph.dijkstra(roads.T, indices=times.argmin(1).numpy()))


def bratu(n):
    """-u'' = exp(u), with the equations listed backwards, and its Jacobian."""
    second = sparse.diags([-1.0, 2, -1], [-1, 0, 1], (n, n), "csr")[::-1] * (n + 1) ** 2
    return lambda u: second @ u - np.exp(u)[::-1], lambda u: second - sparse.diags(np.exp(u)).tocsr()[::-1]


@pytest.mark.parametrize("n", [7, 999])
@pytest.mark.parametrize("convert", [lambda J: J, lambda J: J.toarray(), lambda J: tensor(J.toarray()).to_sparse()])
def test_a_jacobian_of_ones_own_replaces_the_differences(convert, n):
    F, jacobian = bratu(n)
    result = vip.solve(lambda u: F(np.asarray(u)), sets.Reals(), np.zeros(n), jacobian=lambda u: convert(jacobian(u)))
    theta = optimize.brentq(lambda t: t - 2**0.5 * np.cosh(t / 4), 0, 4)
    close(result.x[n // 2], 2 * np.log(np.cosh(theta / 4)), 0.02 / n**2)
    assert result.evaluations < 20


def test_a_jacobian_gets_named_unknowns_and_a_batch():
    y = torch.rand(3, 2).double() + 1
    jacobian = lambda x: torch.diag_embed(3 * x["a"] ** 2)
    result = vip.solve(
        lambda x: {"a": x["a"] ** 3 - y}, sets.Reals(), {"a": 1 + 0 * y}, batched=True, jacobian=jacobian
    )
    close(result.x["a"], y ** (1 / 3))


def test_a_large_model_has_sensitivities():
    p, leak = problems.water_network(12), tensor(0).requires_grad_()
    total = lambda leak: vip.solve(lambda x: p.F(x) + leak * x, p.C, p.x0).x[-144:].sum()
    slope = (total(1e-7) - total(-1e-7)) / 2e-7
    close(torch.autograd.grad(total(leak), leak)[0] / slope, 1, 1e-4)


@pytest.mark.parametrize("C", [sets.Simplex(), sets.Polyhedron(A_eq=np.ones((1, 400)), b_eq=1, lower=0, upper=0.5)])
def test_the_interior_method_keeps_to_the_rows_and_inside_the_bounds(C):
    y, sums = randn(400), []
    F = lambda x: sums.append(float(x.detach().sum())) or x.log() - y
    close(vip.solve(F, C, torch.full((400,), 1 / 400).double()).x, y.softmax(0), 1e-10)
    close(tensor(sums), np.ones(len(sums)), 1e-10)


def test_an_equilibrium_layer_takes_cheap_steps_forward_and_backward():
    W, u = 0.8 * randn(200, 200) / 200**0.5, randn(32, 200).requires_grad_()
    z = 0 * u
    for _ in range(150):
        z = (z @ W.T + u).tanh()
    result = vip.solve(lambda z: z - (z @ W.T + u).tanh(), sets.Reals(), 0 * u.detach(), batched=True)
    close(result.x, z)
    close(*(torch.autograd.grad(x.sin().sum(), u)[0] for x in (result.x, z)))
    assert result.stages == ("spectral-gradient",)


@pytest.mark.parametrize("is_declared", [False, True])
def test_a_lasso_is_solved_by_newton_steps(is_declared):
    A, b = randn(30, 60), randn(4, 30)
    F = operators.Affine(A.T @ A, -b @ A)
    result = vip.solve(F if is_declared else F.__call__, penalties.L1(0.1), 0 * b @ A, batched=True)
    assert residual(F, penalties.L1(0.1), result.x) < 1e-9
    assert result.evaluations < 200


def test_unknowns_without_bounds_are_eliminated_once_for_a_batch():
    root, A, q = randn(200, 200), randn(100, 200), randn(2, 200)
    M = root @ root.T / 200 + torch.eye(200)
    result = vip.solve(operators.Affine(M, q), sets.Polyhedron(A_ub=A, b_ub=1), 0 * q, batched=True)
    prices, slack = result.multipliers.ub, 1 - result.x @ A.T
    close(result.x @ M + q + prices @ A, 0 * q)
    close(torch.minimum(prices, slack), 0 * slack)
