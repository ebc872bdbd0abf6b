"""A solve is warm by its start alone, and knows nothing of earlier ones."""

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


def test_the_answer_among_many_does_not_depend_on_earlier_solves():
    M, q, x0 = torch.ones(2, 2).double(), torch.tensor([-1.0, -2.0]).double(), torch.zeros(2).double()
    F, C = operators.Affine(M, q), sets.Orthant()
    vip.solve(F, C, x0)
    q.fill_(-1)
    assert torch.equal(vip.solve(F, C, x0).x, vip.solve(operators.Affine(M, q), sets.Orthant(), x0).x)


def test_threads_that_share_an_operator_get_their_own_answers():
    F = operators.Affine(np.eye(2), -3)
    uppers = [0.5, 1.0, 1.5, 2.0] * 100
    with ThreadPoolExecutor(4) as pool:
        answers = pool.map(lambda upper: vip.solve(F, sets.Box(0, upper), np.zeros(2)).x[0].item(), uppers)
    assert list(answers) == uppers


def test_a_start_on_the_right_rows_needs_no_interior_point_steps():
    A = sparse.random(300, 400, 0.01, random_state=0) + sparse.eye(300, 400)
    b, q = torch.ones(300).double(), 3 * randn(400)
    F, C = operators.Affine(sparse.identity(400), q), sets.Polyhedron(A_ub=A, b_ub=b)
    cold = vip.solve(F, C, 0 * q)
    q += 1e-4
    assert (cold.stage, vip.solve(F, C, cold.x).stage) == ("interior-point", "active-set")
