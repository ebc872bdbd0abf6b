"""Input that is one step from the examples."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from helpers import close, tensor, with_new_precision_switches

import torchvip as vip
from torchvip import sets


@pytest.mark.parametrize(
    "C", [sets.Ball(), sets.SecondOrderCone(), lambda x: x.clamp(-1, 1), sets.Ball() & sets.Orthant()]
)
def test_a_rotation_in_numpy_on_any_set(C):
    M, y = np.array([[0.05, 2, 0], [-2, 0.05, 1], [0, -1, 0.05]]), np.array([0.7, 0.2, 0.1])
    close(vip.solve(lambda x: M @ (np.asarray(x) - y), C, tensor([0, 0, 0])).x, y)


BOUNDS = {"lower": tensor([1e-3, 0, 1e-3]), "upper": tensor([9, 0, 9])}


@pytest.mark.parametrize("method", ["auto", "anderson"])
@pytest.mark.parametrize("C", [sets.Box(**BOUNDS), sets.Polyhedron(A_ub=[[1, 1, 1]], b_ub=[9], **BOUNDS)])
def test_the_undefined_row_of_a_fixed_unknown_constrains_nothing(C, method):
    price = tensor(2.0).requires_grad_()
    x = vip.solve(lambda q: price - tensor([1, 0, 3]) / q, C, tensor([1, 0, 1]), method=method).x
    close(x.detach(), [0.5, 0, 1.5])
    close(torch.autograd.grad(x.sum(), price)[0], -1, 1e-7)


def test_a_fixed_unknown_among_many_named_parts():
    C = {name: sets.Box(0, 0) if name == 5 else sets.Box(0.01, 9) for name in range(40)}
    F = lambda x: {name: 1 - (name != 5) / part for name, part in x.items()}
    x = vip.solve(F, C, {name: tensor([2.0]) for name in range(40)}).x
    close(torch.cat(list(x.values())), torch.arange(40) != 5)


@pytest.mark.parametrize("batched", [False, True])
def test_a_part_without_entries(batched):
    x0 = {"none": torch.zeros(2, 0), "some": torch.zeros(2, 3)}
    F = lambda x: {"none": x["none"], "some": x["some"] - 1}
    x = vip.solve(F, {"none": sets.Ball(), "some": sets.Orthant()}, x0, batched=batched).x
    assert x["none"].shape == (2, 0)
    close(x["some"], torch.ones(2, 3), 1e-6)


@with_new_precision_switches
def test_each_precision_switch_still_inherits_or_still_does_not():
    code = """
import torch
from torchvip._core import full_precision
b = torch.backends
b.fp32_precision = b.mkldnn.conv.fp32_precision = "tf32"
b.cudnn.conv.fp32_precision = "none"
with full_precision(torch.device("cuda")):
    pass
b.fp32_precision = "ieee"
print(*(switch.fp32_precision for switch in (b.mkldnn.matmul, b.cuda.matmul, b.cudnn.conv, b.mkldnn.conv)))
"""
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "ieee ieee ieee tf32\n"
    )


@pytest.mark.parametrize("has_equation", [False, True])
def test_differences_on_a_large_polyhedron_stay_inside_and_share_one_projection(has_equation):
    rng = np.random.default_rng(0)
    n = 60
    A, y = rng.normal(size=(2 * n, n)), rng.uniform(0.5, 1, n)
    is_active = np.arange(2 * n) < 15
    b = A @ y + ~is_active
    rows = {"A_eq": np.ones((1, n)), "b_eq": [y.sum()]} if has_equation else {}

    def F(x):
        x = np.asarray(x)
        assert (A @ x <= b + 1e-9).all() and x.min() >= 0 and not (has_equation and abs(x.sum() - y.sum()) > 1e-9)
        return x - y + np.sinh(x - y) - 0.1 * is_active @ A

    result = vip.solve(F, sets.Polyhedron(A_ub=A, b_ub=b, lower=0, **rows), torch.zeros(n, dtype=torch.float64))
    close(result.x, y)
    assert result.projections < n < result.evaluations
