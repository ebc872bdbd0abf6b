"""Sets with several constraints, against closed forms and SLSQP."""

import pickle

import numpy as np
import pytest
import torch
from helpers import close, quietly, randn, tensor
from scipy import optimize, sparse

import torchvip as vip
from torchvip import sets

A = np.array([[1.0, 2, 0], [0, 1, -1]])


def discs(x):
    return torch.stack([(x - tensor([side, 0, 0])).square().sum(-1) - 1 for side in (0.5, -0.5)], -1)


def in_unit_box(x):
    return np.r_[x, 1 - x]


# Each set, with the values that are not negative in it.
CASES = {
    "vector": (sets.SublevelSet(discs), lambda x: -discs(tensor(x)).numpy()),
    "ball and box": (sets.Ball(0, 1.2) & sets.Box(0, 1), lambda x: np.r_[1.44 - x @ x, in_unit_box(x)]),
    "polyhedra": (sets.Box(0, 1) & sets.HalfSpace([1, 1, 1], 1), lambda x: np.r_[1 - x.sum(), in_unit_box(x)]),
    "preimage of a box": (sets.Preimage(sparse.csr_array(A), sets.Box(0, 1)), lambda x: in_unit_box(A @ x)),
    "split": (
        sets.Box(0, 1) & sets.Preimage(A, sets.Ball([1, 0], 0.5)),
        lambda x: np.r_[0.25 - np.square(A @ x - [1, 0]).sum(), in_unit_box(x)],
    ),
    "cone": (
        sets.SecondOrderCone() & sets.HalfSpace([1, 0, 0], 1),
        lambda x: np.r_[1 - x[0], x[0] - np.hypot(x[1], x[2])],
    ),
    "own projection": ((lambda x: x.clamp(0, 1)) & sets.Ball(0, 1.2), lambda x: np.r_[1.44 - x @ x, in_unit_box(x)]),
}
on_every_set = pytest.mark.parametrize("name", CASES)
TARGETS = tensor([[2, 1.5, -1], [0.3, -2, 3], [0.2, 0.1, 0.05]])


def nearest(name, target):
    rule = {"type": "ineq", "fun": CASES[name][1]}
    return optimize.minimize(
        lambda x: np.square(x - target.numpy()).sum(), [0.3, 0.1, 0.1], constraints=rule, tol=1e-14
    ).x


@pytest.mark.parametrize("seed", [8, 14, 22])
def test_a_point_within_rounding_of_the_set_stays(seed):
    """Its entries next to zero make rows that are all rounding."""
    rng = np.random.default_rng(seed)
    C = sets.Simplex() & sets.SublevelSet(lambda x: x.square().sum() - 0.6)
    point = C.project(tensor(2 * rng.normal(size=5)))
    for noise in rng.normal(size=(40, 5)):
        close(C.project(point + 1e-16 * tensor(noise)), point, 1e-12)


@on_every_set
def test_projections_and_solves_agree_with_slsqp_alone_and_in_a_batch(name):
    C, truth = CASES[name][0], np.stack([nearest(name, target) for target in TARGETS])
    close(C.project(TARGETS, batched=True), truth, 1e-6)
    close(C.project(TARGETS[0]), truth[0], 1e-6)
    close(vip.solve(lambda x: x - TARGETS, C, 0 * TARGETS, batched=True).x, truth, 1e-6)
    result = vip.solve(lambda x: x - TARGETS[0], C, 0 * TARGETS[0], tol=1e-9)
    close(result.x, truth[0], 1e-6)
    assert result.residual <= 1e-9


@on_every_set
def test_float32(name):
    C, target = CASES[name][0], TARGETS[0].float()
    close(C.project(target), nearest(name, TARGETS[0]), 1e-4)
    close(vip.solve(lambda x: x - target, C, 0 * target).x, nearest(name, TARGETS[0]), 1e-4)


@pytest.mark.parametrize("name", ["vector", "split", "polyhedra"])
@pytest.mark.parametrize("method", ["irpm", "inertial-tseng", "double-inertial-tsem"])
def test_the_papers_methods_work_through_the_projection(name, method):
    result = vip.solve(lambda x: x - TARGETS[0], CASES[name][0], tensor([0, 0, 0]), method=method, tol=1e-2)
    close(result.x, nearest(name, TARGETS[0]), 2e-2)


@pytest.mark.parametrize("name", ["vector", "split", "cone", "polyhedra"])
def test_derivatives_match_differences(name):
    C, target = CASES[name][0], TARGETS[0].clone().requires_grad_()
    assert torch.autograd.gradcheck(C.project, target, atol=1e-4)
    assert torch.autograd.gradcheck(lambda v: vip.solve(lambda x: x - v, C, 0 * TARGETS[0]).x, target, atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"tol": 1e-10}, {"method": "extragradient", "tol": 1e-9}])
def test_multipliers_and_their_derivative_in_a_constraint(options):
    """The least of |x - 3|^2 / 2 with x0^2 <= r, x1^2 <= 16 and x1 <= 1."""
    r = tensor(4).requires_grad_()
    C = sets.SublevelSet(lambda x: x.square() - torch.stack([r, tensor(16)])) & sets.Box(None, [9, 1])
    result = vip.solve(lambda x: x - 3, C, tensor([0, 0]), **options)
    close(result.multipliers.nonlinear.detach(), [0.25, 0], 1e-7)
    close(result.multipliers.upper.detach(), [0, 2], 1e-7)
    close(torch.autograd.grad(result.multipliers.nonlinear[0], r)[0], -3 / 32, 1e-6)


def test_one_constraint_has_its_multiplier_too_and_the_result_can_be_pickled():
    result = vip.solve(lambda x: x - tensor([3, 4]), sets.SublevelSet(lambda x: x @ x - 1), tensor([0, 0]))
    close(pickle.loads(pickle.dumps(result)).multipliers.nonlinear, [2], 1e-7)


def test_torch_func_differentiates_in_a_radius():
    first = lambda r: vip.solve(lambda x: x - tensor([3, 4]), sets.Ball(0, r) & sets.Orthant(), tensor([0, 0])).x[0]
    close(torch.func.grad(first)(tensor(2)), 0.6, 1e-7)


def test_the_default_projects_onto_no_intersection(monkeypatch):
    monkeypatch.setattr("torchvip._conic.ConicProjector.nearest", None)
    Q = randn(5, 30, 30)
    C = sets.SublevelSet(lambda x: (Q @ x).square().sum(-1) - 1)
    result = vip.solve(lambda x: x - 1, C, torch.zeros(30).double())
    slopes = 2 * (Q.mT @ Q @ result.x)
    close(result.multipliers.nonlinear @ slopes, 1 - result.x)


@pytest.mark.parametrize(
    "C",
    [
        sets.Ball([0, 0], 1) & sets.Ball([3, 0], 1),
        sets.Ball() & sets.Box(1, 2),
        sets.Box(0, 1) & sets.Box(2, 3),
        sets.Simplex() & sets.HalfSpace([1, 1], 0),
        sets.Box(0, 1) & sets.Preimage([[1, 1]], sets.Box(3, 4)),
        sets.SecondOrderCone() & sets.Ball([-2, 0], 1),
    ],
    ids=repr,
)
@pytest.mark.parametrize("method", ["auto", "tseng"])
def test_an_empty_intersection_is_reported(C, method):
    result = quietly(vip.solve, lambda x: x, C, tensor([0, 0]), method=method)
    assert result.status == "infeasible"
    assert result.x.isfinite().all()
    with pytest.raises(ValueError, match="empty"):
        C.project(tensor([0, 0]))


def test_an_empty_item_spoils_no_other():
    C = sets.Ball(0, tensor([2, 0.5])) & sets.Box(1, None)
    result = quietly(vip.solve, lambda x: x, C, torch.zeros(2, 2).double(), batched=True)
    assert result.status == ("converged", "infeasible")
    close(result.x[0], [1, 1])


def test_a_noisy_f_says_so_here_too():
    result = quietly(
        vip.solve, lambda x: x - TARGETS[0] + 0.1 * randn(3), CASES["vector"][0], 0 * TARGETS[0], max_iter=500
    )
    assert result.status == "noisy"
    close(result.x, nearest("vector", TARGETS[0]), 0.03)


def test_a_budget_that_runs_out_leaves_a_point_of_the_set():
    result = quietly(
        vip.solve, lambda x: x - TARGETS[0], CASES["vector"][0], tensor([5, 5, 5]), max_iter=0, history=True
    )
    assert (result.status, result.iterations, len(result.history)) == ("max_iter", 0, 1)
    assert discs(result.x).max() < 1e-9
    assert (
        vip.solve(lambda x: x - TARGETS[1], CASES["cone"][0], TARGETS[0], callback=lambda *_: True).status == "stopped"
    )


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (sets.Intersection, ValueError, "at least one set"),
        (lambda: sets.Ball() & 3, TypeError, "must be a set"),
        (lambda: sets.Preimage([1, 2], sets.Ball()), ValueError, "must be a matrix"),
        (lambda: sets.Preimage([[1, np.nan]], sets.Ball()), ValueError, "A has a NaN"),
        (lambda: sets.Preimage(A, sets.Ball()).project(tensor([1, 2])), ValueError, "does not fit"),
        (
            lambda: sets.SublevelSet(lambda x: x.sum()).project(TARGETS, batched=True),
            ValueError,
            "one number per point",
        ),
    ],
)
def test_bad_arguments_are_refused(make, error, message):
    with pytest.raises(error, match=message):
        make()


@pytest.mark.parametrize("seed", range(20))
def test_ones_own_projection_holds_its_zeros_exactly(seed):
    v = torch.tensor(np.random.default_rng(seed).normal(size=3), dtype=torch.float32)
    x = (sets.Ball(0, 0.5) & torch.relu).project(v)
    close(x, v.relu() / (2 * v.relu().norm()).clamp_min(1), 1e-5)
    assert torch.equal(x == 0, v < 0)


@pytest.mark.parametrize("seed", range(4))
def test_the_rounding_of_a_long_normal_refuses_no_answer_on_ones_own_set(seed):
    y = torch.tensor(np.random.default_rng(seed).normal(size=120) / 50, dtype=torch.float32)
    simplex = sets.Simplex()
    result = vip.solve(lambda x: x - y + 100, sets.Ball(0, 30) & (lambda x: simplex.project(x)), 0 * y, max_iter=30)
    close(result.x, simplex.project(y), 1e-4)


@pytest.mark.parametrize("force", [1e2, 1e5, 1e8])
@pytest.mark.parametrize("n", [3, 30])
@pytest.mark.parametrize("name", ["ball", "sublevel set", "own simplex"])
def test_a_huge_force_across_a_flat_face_hides_no_slope_along_it(name, n, force):
    y = tensor(np.random.default_rng(n).normal(size=n) / n)
    simplex = sets.Simplex()
    C = {
        "ball": simplex & sets.Ball(0, 30),
        "sublevel set": simplex & sets.SublevelSet(lambda x: x.square().sum() - 900),
        "own simplex": sets.Box(-30, 30) & (lambda x: simplex.project(x)),
    }[name]
    close(vip.solve(lambda x: x - y + force, C, 0 * y, max_iter=60).x, simplex.project(y), 1e-11 * force)
