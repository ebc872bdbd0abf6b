"""A failure says where it is."""

import logging
import pickle
import re

import numpy as np
import pytest
import torch
from helpers import close, quietly, randn, tensor

import torchvip as vip
from torchvip import operators, problems, sets


@pytest.mark.parametrize("C", [sets.Orthant(), sets.Simplex(), sets.Ball(), sets.Ball() & sets.Orthant()])
@pytest.mark.parametrize("max_iter", [0, 100])
def test_the_residuals_are_those_of_the_projection(C, max_iter):
    F = operators.Affine(np.eye(3), randn(2, 3))
    result = quietly(vip.solve, F, C, torch.full((2, 3), 1 / 3).double(), batched=True, max_iter=max_iter)
    expected = result.x - C.project(result.x - F(result.x), batched=True)
    close(pickle.loads(pickle.dumps(result)).residuals, expected)


def test_the_residuals_have_the_form_of_the_start():
    F = lambda x: {"a": x["a"] - tensor([[1, 3]]), "b": (x["b"][0] + 5,)}
    result = quietly(vip.solve, F, sets.Orthant(), {"a": tensor([[1, 1]]), "b": (tensor(2),)}, max_iter=0)
    assert (result.residuals["a"].tolist(), result.residuals["b"][0].item()) == ([[0, -2]], 2)


@pytest.mark.parametrize(
    ("F", "x0", "options", "words"),
    [
        (lambda x: {"p": x["p"], "t": 1 / x["t"]}, {"p": tensor([1]), "t": tensor([1, 0])}, {}, "F['t'][1] is inf"),
        (lambda x: (x[0], x[1] - 9 * x[1].flip(1)), (tensor(0), tensor([[0, 1]])), {"max_iter": 0}, "-9 at F[1][0, 0]"),
        (lambda x: (x - 1).log(), tensor([[2, 2], [2, 0]]), {"batched": True}, "F[1, 1] is nan"),
    ],
)
def test_the_warning_names_the_entry(F, x0, options, words):
    with pytest.warns(vip.ConvergenceWarning, match=re.escape(words)):
        vip.solve(F, sets.Reals(), x0, **options)


@pytest.mark.parametrize("method", ["auto", "extragradient"])
@pytest.mark.parametrize("is_declared", [False, True])
def test_the_unknown_that_runs_off_is_named(is_declared, method):
    slope = 0.0 if method == "auto" else -1.0  # a first-order method diverges only if it does so fast
    F = operators.Affine(torch.diag(tensor([1, slope, 1])), tensor([-5, -1, -7]))
    with pytest.warns(vip.ConvergenceWarning, match=re.escape("Running off: x[1].")):
        vip.solve(F if is_declared else lambda x: F(x), sets.Orthant(), tensor([0, 0, 0]), method=method)


def test_crossed_bounds_are_named():
    with pytest.raises(ValueError, match=r"exceeds its upper bound at index \[2\]"):
        sets.Box([0, 0, 3], 1)
    C = {"a": sets.Reals(), "b": sets.Box(0, 1) & sets.Box([0, 2], 3)}
    with pytest.warns(vip.ConvergenceWarning, match=re.escape("exceeds the upper one at x['b'][1]")):
        vip.solve(lambda x: x, C, {"a": tensor([0]), "b": tensor([0, 0])})
    with pytest.warns(vip.ConvergenceWarning, match=re.escape("exceeds the upper one at x[1, 0]")):
        vip.solve(lambda x: x, sets.Box(tensor([[0, 0], [2, 0]]), 1), torch.zeros(2, 2), batched=True)


@pytest.mark.parametrize(("name", "method"), [("billups", "auto"), ("a2", "auto"), ("a2", "tseng")])
def test_the_log_has_one_line_for_each_stage(name, method, caplog):
    p = problems.get(name)
    with caplog.at_level(logging.INFO, "torchvip"):
        result = vip.solve(p.F, p.C, p.x0, method=method)
    lines = [re.fullmatch(r"(.+): residual (\S+), \S+ s", message).groups() for message in caplog.messages]
    assert tuple(stage for stage, _ in lines) == (result.stages or ("Tseng",))
    assert float(lines[-1][1]) == pytest.approx(result.residual, rel=0.1)
