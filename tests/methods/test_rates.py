"""The reflected and accelerated methods keep their papers' bounds, on rotations whose rates spread widely."""

import pytest
import torch
from helpers import SUBLINEAR, first, residual, tensor, turn

import torchvip as vip
from torchvip import methods, sets

RATES = torch.logspace(-4, 0, 100, dtype=torch.float64)[:, None]  # so L = 1
START = torch.ones(100, 2, dtype=torch.float64)


def F(x):
    return RATES * turn(x)


def residuals(method, C, counts):
    points = first(vip.iterate(F, C, START, method=method), max(counts))
    return [residual(F, C, C.project(points[k - 1])) for k in counts]


@pytest.mark.parametrize("name", sorted(SUBLINEAR))
@pytest.mark.parametrize("C", [sets.Reals(), sets.Box(-0.05, 1)], ids=["free", "box"])
def test_the_residual_falls_like_one_over_k(name, C):
    early, late = residuals(name, C, (150, 1500))
    assert late < early / 6  # 1 / sqrt(k) would give 3.2


def test_extragradient_is_slower_there():
    early, late = residuals("extragradient", sets.Reals(), (150, 1500))
    assert late > early / 4


def test_fast_extragradient_has_the_bound_of_lee_and_kim():
    counts = range(1, 300)
    found = residuals(methods.FastExtragradient(step_size=1.0), sets.Reals(), counts)
    assert (tensor(found) <= 2 * START.norm() / tensor(counts)).all()


def test_the_reflected_method_is_linear_where_f_is_strongly_monotone():
    points = first(vip.iterate(lambda x: x + turn(x), sets.Ball(), tensor([1, 0]), method="projected-reflected"), 120)
    assert points[59].norm() < 1e-4 and points[119].norm() < 1e-8
