"""Solves of one operator on one set share what they can, and never a stale answer."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from helpers import close, monotone_matrix, randn
from scipy import sparse

import torchvip as vip
from torchvip import operators, sets


def data(n, is_sparse):
    M = monotone_matrix(n)
    A = randn(3, n)
    if is_sparse:
        M = torch.tensor(sparse.diags([-1, 3.0, -0.5], [-1, 0, 1], (n, n)).toarray()).to_sparse()
        A = (A * (torch.rand(3, n) < 0.5)).to_sparse()
    return {"M": M, "q": randn(n), "A": A, "b": randn(3), "lower": -torch.rand(n).double() - 0.5}


def problem(parts):
    return operators.Affine(parts["M"], parts["q"]), sets.Polyhedron(
        A_eq=parts["A"], b_eq=parts["b"], lower=parts["lower"]
    )


@pytest.mark.parametrize(("n", "is_sparse"), [(12, False), (12, True), (320, False), (400, True)])
def test_data_changed_behind_torchs_back_gives_the_new_answer(n, is_sparse):
    parts = data(n, is_sparse)
    F, C = problem(parts)
    x = torch.zeros(n).double()
    for name in ("q", "b", "b", "M", "b", "A", "lower", "b"):
        values = parts[name].values() if parts[name].is_sparse else parts[name]
        values.numpy()[...] *= 1.3  # no version counter sees this
        result = vip.solve(F, C, x)
        fresh = vip.solve(*problem({key: part.clone() for key, part in parts.items()}), 0 * x)
        close(result.x, fresh.x)
        close(result.multipliers.eq, fresh.multipliers.eq)
        x = result.x


def test_a_side_that_turns_infinite_or_nan_is_noticed():
    b = torch.ones(1).double()
    F, C = operators.Affine(np.eye(2), -3), sets.Polyhedron(A_ub=[[1, 1]], b_ub=b)
    for side, answer in (1, 0.5), (1, 0.5), (np.inf, 3), (2, 1), (2, 1):
        close(vip.solve(F, C, np.zeros(2)).x if b.fill_(side) else None, [answer] * 2)
    b.fill_(np.nan)
    with pytest.raises(ValueError, match="NaN"):
        vip.solve(F, C, np.zeros(2))


def test_a_warm_sparse_solve_needs_no_interior_point_steps():
    parts = data(400, True)
    F, C = problem(parts)
    cold = vip.solve(F, C, torch.zeros(400).double())
    parts["b"] += 1e-3
    assert (cold.stage, vip.solve(F, C, cold.x).stage) == ("interior-point", "active-set")


@pytest.mark.parametrize(("n", "is_sparse"), [(12, False), (400, True)])
def test_threads_may_share_the_operator_and_the_set(n, is_sparse):
    F, C = problem(data(n, is_sparse))
    solve = lambda _: vip.solve(F, C, torch.zeros(n).double()).x
    expected = solve(0)
    with ThreadPoolExecutor(4) as pool:
        close(torch.stack(list(pool.map(solve, range(24)))), expected.expand(24, -1))
