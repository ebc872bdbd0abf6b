"""Rows whose rounding is that of terms which no slope shows, and slopes that autograd loses."""

import torch
from helpers import close, quietly

import torchvip as vip
from torchvip import sets
from torchvip._linalg import Function, Jacobians


def with_gap(height):
    """The first row is x - 1, but for a term that keeps it away from zero."""

    def F(x):
        gap = torch.where(x[0] > 1, 1, -1) * height(x[0].detach())
        return torch.stack([x[0] - 1 + gap, 9 * (x[1] - 9)])

    return F


def test_a_row_at_its_own_rounding_is_met():
    """Like rounding, the term is the same at each call, and unrelated from one float to the next."""
    F = with_gap(lambda t: 1e-4 * ((t.double() * 1e9).sin() + 2).float())
    result = vip.solve(F, sets.Reals(), torch.zeros(2))
    assert result.converged
    close(result.x, [1, 9], 3e-4)


def test_a_jump_of_that_height_is_not_taken_for_rounding():
    assert not quietly(vip.solve, with_gap(lambda t: 1e-4), sets.Reals(), torch.zeros(2)).converged


def test_differences_stand_in_where_autograd_loses_the_second_derivative():
    """That of logaddexp is NaN in float32 beyond 88."""
    A = torch.tensor([[1.0, 1.0], [1.0, -1.0], [-1.0, -1.0]])
    F = torch.func.grad(lambda x: torch.logaddexp(A @ x, torch.zeros(3)).sum() + x @ x / 2)
    start, far = torch.zeros(2), torch.tensor([60.0, 60.0])
    jacobian = Jacobians(Function(F), (start, F(start))).matrix((far, F(far)))
    close(jacobian, torch.eye(2) + A[1].outer(A[1]) / 4, 1e-2)
