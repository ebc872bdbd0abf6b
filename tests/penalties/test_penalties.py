"""Mixed inequalities, against soft thresholding and SciPy."""

import numpy as np
import pytest
import torch
from helpers import NAMES, close, randn, tensor, turn
from scipy import optimize

import torchvip as vip
from torchvip.penalties import L1, Prox

WITHOUT_PROX_FORM = {"double-inertial-tsem", "subgradient-extragradient", "two-subgradient-extragradient"}
WITHOUT_PROX_FORM |= {"alakoya-mewomo", "tan-sunthrayuth", "tan-zhou-li", "gibali"}
TARGET = tensor([3, -2, 0.05])


@pytest.mark.parametrize("name", NAMES)
def test_each_method_thresholds_or_refuses_by_name(name):
    solve = lambda: vip.solve(lambda x: 10 * (x - TARGET), L1(1), 0 * TARGET, method=name, tol=1e-2)
    if name not in WITHOUT_PROX_FORM:
        return close(solve().x, [2.9, -1.9, 0], 1e-2)
    with pytest.raises(ValueError, match=f"{type(vip.methods.as_method(name)).__name__} has no form for a penalty"):
        solve()


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.parametrize(("dtype", "accuracy"), [(torch.float64, 1e-6), (torch.float32, 1e-3)])
def test_the_lasso_agrees_with_its_split_form(scale, dtype, accuracy):
    A, b = randn(30, 60), randn(30)
    both = torch.cat([A, -A], 1).numpy()
    loss = lambda u: (np.square(both @ u - b.numpy()).sum() / 2 + u.sum(), both.T @ (both @ u - b.numpy()) + 1)
    u = optimize.minimize(loss, np.zeros(120), jac=True, bounds=[(0, None)] * 120, tol=1e-16).x
    A, b = A.to(dtype), b.to(dtype)
    result = vip.solve(lambda x: scale * A.T @ (A @ x - b), L1(scale), torch.zeros(60, dtype=dtype))
    close(result.x, u[:60] - u[60:], accuracy)
    assert result.multipliers is None


def test_batches_derivatives_and_vmap():
    weights = tensor([[1], [25]]).requires_grad_()
    x = vip.solve(lambda x: 10 * (x - TARGET), L1(weights), torch.zeros(2, 3).double(), batched=True).x
    close(x.detach(), [[2.9, -1.9, 0], [0.5, 0, 0]])
    close(torch.autograd.grad(x[:, 0].sum(), weights)[0], [[-0.1], [-0.1]])
    first = lambda weight: vip.solve(lambda x: 10 * (x - TARGET), L1(weight), 0 * TARGET).x[0]
    close(torch.stack(torch.vmap(torch.func.grad_and_value(first))(tensor([1, 40]))), [[-0.1, 0], [2.9, 0]])


def test_a_prox_of_ones_own_gets_a_step_for_each_item():
    rates = tensor([[1], [50]])
    x = vip.solve(
        lambda x: rates * turn(x) - 1, Prox(lambda x, step: x / (1 + step)), torch.zeros(2, 2).double(), batched=True
    ).x
    close(x + rates * turn(x), np.ones((2, 2)))


def test_a_prox_with_a_domain_keeps_f_inside_it():
    lowest = []
    F = lambda x: lowest.append(float(x.detach().min())) or x - TARGET
    close(vip.solve(F, Prox(lambda x, step: (x - step).relu()), -TARGET).x, [2, 0, 0])
    assert min(lowest) >= 0


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: L1(-1), ValueError, "negative"),
        (lambda: L1(np.nan), ValueError, "NaN"),
        (lambda: L1([1, 2]), ValueError, "weight has shape"),
        (lambda: Prox(3), TypeError, "prox must be a function"),
        (lambda: Prox(lambda x, step: x[:1]), ValueError, "prox returned shape"),
        (lambda: L1, TypeError, "not the class itself"),
        (lambda: L1() & vip.sets.Orthant(), TypeError, "Prox"),
    ],
)
def test_bad_arguments_are_refused(make, error, message):
    with pytest.raises(error, match=message):
        vip.solve(lambda x: x, make(), TARGET)
