import dataclasses

import pytest
import torch
from helpers import (
    ANCHORED,
    COCOERCIVE_ONLY,
    NAMES,
    SUBLINEAR,
    close,
    first,
    monotone_matrix,
    quietly,
    randn,
    tensor,
    turn,
)

import torchvip as vip
from torchvip import methods, problems, sets


@pytest.mark.parametrize("name", [name for name in NAMES if name not in SUBLINEAR])
def test_defaults_solve_a_symmetric_problem_in_float32_at_any_scale(name):
    p, scales = problems.a2(dtype=torch.float32), torch.tensor([[1.0], [1e-9], [1e9]])
    M, q = torch.tensor([[4.0, 1, 1], [1, 3, 0], [1, 0, 2]]), torch.tensor([-1, 2, 0.5])
    F = vip.operators.Affine(scales[..., None] * M, scales * q)
    result = vip.solve(F, p.C, torch.zeros(3, 3), method=name, batched=True, max_iter=4000 if name in ANCHORED else 400)
    close(result.x, p.solution.expand(3, 3), 2e-5)


@pytest.mark.parametrize("name", [name for name in NAMES if name not in COCOERCIVE_ONLY | SUBLINEAR])
def test_defaults_solve_a_rotation(name):
    p = problems.rotation()
    result = vip.solve(p.F, p.C, p.x0, method=name, tol=1e-4)
    close(result.x, p.solution, 1e-4)
    assert result.evaluations < (3500 if name in ANCHORED else 500)


@pytest.mark.parametrize("name", ["irpm", "projected-gradient", "noor-two-step"])
def test_one_step_methods_solve_a_strongly_monotone_problem_that_mostly_turns(name):
    close(vip.solve(lambda x: turn(x) + 0.3 * x, sets.Reals(), tensor([1, 1]), method=name).x, [0, 0])


@pytest.mark.parametrize("name", ["double-inertial-tsem", "alakoya-mewomo", "two-subgradient-extragradient"])
def test_half_space_methods_cope_with_a_large_multiplier(name):
    p = problems.disc()
    close(vip.solve(p.F, p.C, p.x0, method=name, tol=1e-4).x, p.solution, 1e-4)


@pytest.mark.parametrize("name", sorted(ANCHORED - {"halpern-irpm"}))
def test_anchored_methods_pick_the_least_norm_solution(name):
    F = lambda x: (x.sum() - 2).expand(2)
    close(vip.solve(F, sets.Box(-9, 9), tensor([5, -1]), method=name, tol=1e-4).x, [1, 1], 2e-3)


@pytest.mark.parametrize(("anchor", "nearest"), [(None, [4, -2]), (tensor([0, 4]), [-1, 3])])
def test_halpern_picks_the_solution_nearest_its_anchor(anchor, nearest):
    F, method = lambda x: (x.sum() - 2).expand(2), methods.HalpernIRPM(anchor=anchor)
    close(vip.solve(F, sets.Box(-9, 9), tensor([5, -1]), method=method, tol=1e-4).x, nearest, 2e-3)


@pytest.mark.parametrize("name", NAMES)
def test_an_item_gets_the_answer_it_would_get_alone(name):
    M, q, x0 = monotone_matrix(4, 3) * tensor([1, 30, 0.1])[:, None, None], randn(3, 4), randn(3, 4)
    solve = lambda i, **options: quietly(
        vip.solve,
        vip.operators.Affine(M[i], q[i]),
        sets.Box(-1, 1),
        x0[i],
        method=name,
        tol=1e-5,
        max_iter=40,
        **options,
    )
    together = solve(slice(None), batched=True)
    for i in range(3):
        alone = solve(i)
        close(together.x[i], alone.x, 1e-8)
        assert (together.iterations[i], together.status[i]) == (alone.iterations, alone.status)


@pytest.mark.parametrize("name", [name for name in NAMES if name != "newton"])
def test_a_nan_item_spoils_no_other(name):
    target = tensor([[0.5, 2], [torch.nan, 0]])
    solve = lambda t, **options: quietly(
        vip.solve, lambda x: x - t, sets.Box(0, 1), torch.zeros_like(t), method=name, max_iter=20, **options
    )
    result = solve(target, batched=True)
    assert result.status[1] == "nonfinite"
    close(result.x, torch.stack([solve(target[0]).x, tensor([0, 0])]), 1e-12)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (methods.InertialTseng(inertia=0, step_size=0.1), methods.Tseng(step_size=0.1)),
        (methods.TwoSubgradientExtragradient(step_size=0.1), methods.Extragradient(step_size=0.1)),
        (methods.IRPM(inertia=0, max_step=0.1), methods.ProjectedGradient(step_size=0.1)),
        (methods.Gibali(step_size=0.1), methods.SubgradientExtragradient(step_size=0.1)),
        (methods.ThongHieu(inertia=0, step_size=0.1), methods.Tseng(step_size=0.1)),
    ],
)
def test_special_cases_coincide(one, other):
    p = problems.a2()
    a, b = (first(vip.iterate(p.F, sets.Box(-0.5, 0.5), p.x0, method=m), 15)[-1] for m in (one, other))
    close(a, b, 1e-14)


def test_acceleration_beats_plain_projection_on_an_obstacle():
    p = problems.obstacle(24)
    fast, slow = (vip.solve(p.F, p.C, p.x0, method=name, tol=1e-6) for name in ("accelerated", "projected-gradient"))
    assert 3 * fast.evaluations < slow.evaluations


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: methods.IRPM(max_step=0), ValueError, r"max_step must lie in \(0, inf\)"),
        (lambda: methods.IRPM(inertia=lambda k: 1.5), ValueError, "inertia at k = 1"),
        (lambda: methods.InertialTseng(safety=float("nan")), ValueError, "safety"),
        (lambda: methods.DoubleInertialPC(relaxation=2), ValueError, "relaxation"),
        (lambda: methods.DoubleInertialPC.paper(algorithm=4), ValueError, "one of 1, 2, 3"),
        (lambda: methods.FixedPointTseng.paper(algorithm=3), ValueError, "1 or 2"),
        (lambda: methods.Anderson(memory=0), ValueError, "memory"),
        (lambda: methods.Tseng(step_size="big"), TypeError, "must be a number"),
        (lambda: methods.Tseng(0.1), TypeError, "positional"),
        (lambda: setattr(methods.Tseng(), "step_size", 1), dataclasses.FrozenInstanceError, "step_size"),
    ],
)
def test_bad_options_are_refused(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_the_first_step_at_a_vertex_is_from_the_slope_along_the_edge():
    p = problems.braess()
    edge, slopes = tensor([-1, 1, -2, 1, -1]), tensor([10, 1, 1, 1, 10])
    step = 0.5 * float(edge.norm() / (slopes * edge).norm())
    own, given = (methods.Extragradient(step_size=size) for size in (None, step))
    close(*(quietly(vip.solve, p.F, p.C, p.x0, method=method, max_iter=1).x for method in (own, given)), 1e-8)
