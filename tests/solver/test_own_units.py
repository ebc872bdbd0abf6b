"""Each unknown, or each row of F, in a unit of its own. The answer is planted, and its gradient is linear algebra."""

import numpy as np
import pytest
import torch
from helpers import quietly
from scipy.linalg import null_space

import torchvip as vip
from torchvip import sets

both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
seeds = pytest.mark.parametrize("seed", range(4))
N = 12


def drawn(seed):
    rng = np.random.default_rng(seed)
    K = rng.normal(size=(N, N)) * (rng.random((N, N)) < 0.3)
    return rng, np.eye(N) + K - K.T


def solved(M, q, C, units, row_units, dtype):
    """For F(x) = row_units (M x / units + q): the result, x / units, and the gradient in q of the sum of that."""
    M, q, units, row_units = (torch.tensor(part, dtype=dtype) for part in (M, q, units, row_units))
    q.requires_grad_()
    result = quietly(vip.solve, lambda x: row_units * (M @ (x / units) + q), C, 0 * units, max_iter=300)
    y = result.x / units
    return result, y.detach().numpy(), lambda: quietly(torch.autograd.grad, y.sum(), q)[0].numpy()


def gradient_along(tangents, jacobian):
    return -tangents @ np.linalg.solve((tangents.T @ jacobian @ tangents).T, tangents.sum(0))


def on_the_orthant(seed, C, dtype):
    rng, M = drawn(seed)
    is_free = np.arange(N) % 2 == 0
    y = is_free * rng.uniform(0.5, 2, N)
    found = solved(M, 1.0 * ~is_free - M @ y, C, *10 ** rng.uniform(-6, 6, (2, N)), dtype)
    return *found, y, gradient_along(np.eye(N)[:, is_free], M)


@both_dtypes
@seeds
def test_an_idle_ball_takes_nothing_from_the_weak_rows(seed, dtype):
    result, found, gradient, y, expected = on_the_orthant(seed, sets.Orthant() & sets.Ball(0, 1e9), dtype)
    assert result.converged
    np.testing.assert_allclose(found, y, atol=1e-4)
    np.testing.assert_allclose(gradient(), expected, atol=1e-3)


@both_dtypes
@seeds
def test_ones_own_projection_converges_only_where_the_weak_rows_are_met(seed, dtype):
    result, found, _, y, _ = on_the_orthant(seed, lambda x: x.clamp_min(0), dtype)
    assert not result.converged or abs(found - y).max() < 1e-3


@seeds
def test_the_gradient_on_a_stretched_ball(seed):
    rng, M = drawn(seed)
    y, units = rng.normal(size=N), 2.0 ** rng.integers(-15, 16, N)
    C = sets.Preimage(np.diag(1 / units), sets.Ball(0, np.linalg.norm(y)))
    result, _, gradient = solved(M, -y - M @ y, C, units, 1 / units, torch.float32)
    assert result.converged
    np.testing.assert_allclose(gradient(), gradient_along(null_space(y[None]), M + np.eye(N)), atol=1e-3)


@seeds
def test_the_gradient_under_repeated_rows(seed):
    rng, M = drawn(seed)
    y, units, A = rng.normal(size=N), 2.0 ** rng.integers(-17, 18, N), rng.normal(size=(4, N))
    rows = np.r_[A, 2 * A]
    C = sets.Polyhedron(A_ub=rows / units, b_ub=rows @ y)
    result, _, gradient = solved(M, -A.sum(0) - M @ y, C, units, 1 / units, torch.float32)
    assert result.converged
    np.testing.assert_allclose(gradient(), gradient_along(null_space(A), M), atol=1e-3)


@pytest.mark.parametrize("seed", range(12))
def test_a_simplex_beside_a_ball_keeps_its_zeros_in_float32(seed):
    rng = np.random.default_rng(seed)
    y = np.r_[rng.uniform(0.2, 2, 4), 0, 0, rng.normal(size=3)]
    normal = np.r_[[-0.5] * 4, -1, -2, y[6:]]
    C = sets.Product([sets.Simplex(y[:6].sum()), sets.Ball(0, np.linalg.norm(y[6:]))], [6, 3])
    weights, y, normal = (torch.tensor(part).float() for part in (10 ** rng.uniform(0, 5, 9), y, normal))
    result = vip.solve(lambda x: weights * (x - y) - normal, C, 0 * y, max_iter=50)
    assert (result.x[4:6] == 0).all()
    np.testing.assert_allclose(result.x, y, atol=1e-4)


def on_an_ellipsoid(seed, curvature):
    """y solves F(y) = curvature M y + q on |E y| <= radius. The last entry is the gradient."""
    rng, M = drawn(seed)
    y, units, E = rng.normal(size=N), 2.0 ** rng.integers(-16, 17, N), rng.normal(size=(2 * N, N))
    C = sets.Preimage(E / units, sets.Ball(0, np.linalg.norm(E @ y)))
    normal = E.T @ E @ y
    expected = gradient_along(null_space(normal[None]), curvature * M + E.T @ E)
    return (curvature * M, -normal - curvature * M @ y, C, units, 1 / units), y, expected


@both_dtypes
@pytest.mark.parametrize("curvature", [0, 1])
@seeds
def test_an_ellipsoid_whose_columns_have_the_units(seed, curvature, dtype):
    problem, y, expected = on_an_ellipsoid(seed, curvature)
    result, found, gradient = solved(*problem, dtype)
    assert result.converged
    np.testing.assert_allclose(found, y, atol=1e-4)
    np.testing.assert_allclose(gradient(), expected, atol=1e-3)


@pytest.mark.parametrize(("start", "is_solution"), [([1.0, 1.0], True), ([1.05, (2 - 1.05**2) ** 0.5], False)])
def test_a_slanted_boundary_does_not_hide_a_weak_row(start, is_solution):
    units = torch.tensor([2.0**-16, 2.0**16])
    C = sets.Preimage(torch.diag(1 / units), sets.Ball(0, 2**0.5))
    result = quietly(vip.solve, lambda x: 0 * x - 1 / units, C, units * torch.tensor(start), method="tseng", max_iter=0)
    assert result.converged == is_solution


@both_dtypes
@pytest.mark.parametrize("n", [12, 300])
@pytest.mark.parametrize("is_affine", [False, True])
def test_the_gradient_of_a_tiny_F_under_repeated_rows(is_affine, n, dtype):
    rng = np.random.default_rng(0)
    M = np.eye(n) + np.eye(n, k=1) - np.eye(n, k=-1)
    rows = (np.eye(n) - np.eye(n, k=1))[[0, 0, *range(2, n, 2)]]
    y, weights = rng.normal(size=(2, n))
    q = torch.tensor(-rows.sum(0) - M @ y, dtype=dtype, requires_grad=True)
    F = vip.operators.Affine(2.0**-35 * torch.tensor(M, dtype=dtype), 2.0**-35 * q)
    C = sets.Polyhedron(A_ub=rows, b_ub=rows @ y)
    (vip.solve(F if is_affine else lambda x: F(x), C, 0 * q.detach()).x @ q.new_tensor(weights)).backward()
    Z = null_space(rows)
    np.testing.assert_allclose(q.grad, -Z @ np.linalg.solve((Z.T @ M @ Z).T, Z.T @ weights), atol=1e-3)


@seeds
def test_the_gradient_on_a_polyhedron_from_a_method_without_multipliers(seed):
    rng, M = drawn(seed)
    y, units, A = rng.normal(size=N), 2.0 ** rng.integers(-17, 18, N), rng.normal(size=(4, N))
    C = sets.Polyhedron(A_ub=A / units, b_ub=A @ y)
    expected = gradient_along(null_space(A), M)
    M, q, y, units = (torch.tensor(part).float() for part in (M, -A.sum(0) - M @ y, y, units))
    q.requires_grad_()
    result = quietly(vip.solve, lambda x: (M @ (x / units) + q) / units, C, units * y, method="tseng", max_iter=0)
    np.testing.assert_allclose(torch.autograd.grad((result.x / units).sum(), q)[0], expected, atol=1e-3)
