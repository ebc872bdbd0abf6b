"""Affine problems that are not monotone."""

import numpy as np
import pytest
import torch
from helpers import close, residual

import torchvip as vip
from torchvip import operators, sets
from torchvip._lcp import _solve


@pytest.mark.parametrize("seed", range(4))
def test_a_bimatrix_game_has_an_equilibrium(seed, monkeypatch):
    monkeypatch.setattr(_solve, "by_interior_point", lambda system, q, known, limits: known)
    monkeypatch.setattr(_solve, "with_certificate", lambda system, q, known, limits: known)
    A, B = np.random.default_rng(seed).random((2, 12, 12))
    F = operators.Affine(np.block([[0 * A, -A], [-B.T, 0 * A]]))
    result = vip.solve(F, sets.Product([sets.Simplex()] * 2, [12, 12]), np.full(24, 1 / 12))
    assert result.stage in ("lemke", "active-set")
    first, second = result.x.numpy().reshape(2, 12)
    assert (A @ second).max() == pytest.approx(first @ A @ second)
    assert (first @ B).max() == pytest.approx(first @ B @ second)


def test_any_matrix_has_a_solution_on_a_bounded_box():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        F = operators.Affine(rng.normal(size=(25, 25)), rng.normal(size=25))
        result = vip.solve(F, sets.Box(-1, 1), np.zeros(25))
        assert residual(F, sets.Box(-1, 1), result.x) < 1e-9


def test_a_solution_on_a_ray_is_one_that_float32_can_hold():
    """Both players have x + y <= 1 and x + y >= 1, so their multipliers may grow together."""
    rows = np.array([[1, 1], [-1, -1]] * 2)
    M = np.block([[2 * np.eye(2), (rows * np.repeat(np.eye(2), 2, 0)).T], [-rows, np.zeros((4, 4))]])
    F = operators.Affine(M, [-1, -3, 1, -1, 1, -1])
    x = vip.solve(F, sets.Orthant(), torch.zeros(6)).x
    close(torch.minimum(x, F(x)), [0] * 6, 1e-4)
