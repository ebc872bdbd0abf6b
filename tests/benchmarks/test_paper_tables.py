"""What the numerical section of a paper needs, and results that must not mislead."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from helpers import close, first, tensor

import torchvip as vip
from torchvip import methods, problems, sets
from torchvip.benchmarks import compare

HALVING = methods.ProjectedGradient(step_size=0.5)
LINE = problems.Problem(lambda x: x, sets.Reals(), tensor([1]), tensor([0]))


@pytest.mark.parametrize(
    "name", ["auto", "tseng", "extragradient", "restarted-extragradient", "anderson", "accelerated"]
)
def test_a_short_step_is_no_refused_trial(name):
    steep = problems.Problem(lambda x: x.exp() - 50, sets.Reals(), tensor([-3]))
    (row,) = compare([name], [steep], stop="step", tol=1e-9).rows
    assert row["status"] == "converged" and row["residual"] < 1e-5


def test_a_run_that_has_hardly_moved_is_not_bold():
    lines = str(compare({"idle": methods.ProjectedGradient(step_size=1e-9), "good": HALVING}, [LINE], stop="step"))
    assert [line.count("**") > 0 for line in lines.splitlines() if "1/1" in line] == [False, True]


def test_tseng_returns_to_the_domain_of_f():
    p = problems.cournot_market(50)
    *_, a, b = first(vip.iterate(p.F, p.C, p.x0, method="tseng"), 60)
    assert not torch.equal(a, b)


def test_a_noisy_run_repeats_meets_no_tolerance_by_luck_and_leaves_the_generator_alone():
    noisy = replace(LINE, F=lambda x: x + torch.randn_like(x) / 10)
    state = torch.get_rng_state()
    one, two = (compare([HALVING], [noisy], tol=5e-3, max_iter=200).rows[0] for _ in range(2))
    assert (one["status"], one["residual"]) == ("max_iter", two["residual"])
    assert torch.equal(state, torch.get_rng_state())


def test_a_bound_seed_is_kept():
    make = lambda seed: problems.Problem(lambda x: x - seed, sets.Reals(), tensor([0]))
    assert compare([HALVING], {"p": partial(make, seed=8)}, max_iter=0).rows[0]["residual"] == 8


@pytest.mark.parametrize("x0", [{"b": tensor([3]), "a": tensor([4])}, (tensor([3]), tensor([4])), np.array([3.0, 4])])
def test_every_kind_of_start_is_taken(x0):
    (row,) = compare([HALVING], [problems.Problem(lambda x: x, sets.Reals(), x0, x0)], tol=0, max_iter=1).rows
    assert (row["n"], row["residual"], row["distance"]) == (2, 2.5, 2.5)


def test_a_fixed_budget_side_by_side_with_scores_and_formulas(tmp_path):
    starts = {f"${k}^2$ & co": replace(LINE, x0=tensor([k**2]), scores={"twice": lambda x: 2 * x}) for k in (1, 2)}
    made = lambda p: methods.ProjectedGradient(step_size=0.5)
    found = compare({r"$\alpha$": made}, starts, tol=0, max_iter=2, side_by_side=True, formulas=True)
    close(tensor(found.runs[1].curves["twice"]), [8, 4, 2])
    found.save(tmp_path, log_log=True)
    text = (tmp_path / "table.tex").read_text("utf-8")
    assert r"\multicolumn{5}{c}{$2^2$ \& co}" in text and r"$\alpha$ & 0.25 & 0.25 & 0.5 & 2 &" in text


def test_a_score_stops_a_run_and_a_second_start_is_used():
    assert (
        compare([HALVING], [replace(LINE, scores={"mse": torch.square})], stop="mse", tol=0.02).rows[0]["mse"] == 2**-6
    )
    method = methods.InertialTseng(step_size=0.1)
    (run,) = compare([method], [replace(LINE, previous=tensor([-5]))], max_iter=1).runs
    close(run.x, next(vip.iterate(LINE.F, LINE.C, LINE.x0, previous=[-5], method=method)), 0)


@pytest.mark.parametrize("name", ["oscillator", "rocket-car", "double-integrator"])
def test_the_controls_switch_where_theory_says(name):
    p = problems.get(name, n=150)
    assert (vip.solve(p.F, p.C, p.x0).x.sign() != p.data["truth"]).sum() <= 5


def test_spikes_are_recovered_as_tan_and_qin_report_and_drawn(tmp_path):
    found = compare(["accelerated"], ["spikes"], tol=0, max_iter=100)
    assert found.rows[0]["mse"] < 3 * 4.3e-5
    found.save(tmp_path)
    assert (tmp_path / "answers.png").exists()


def test_least_squares_deblurring_gains_in_snr():
    (run,) = compare([methods.ProjectedGradient(step_size=1.0)], ["deblur-least-squares"], tol=0, max_iter=50).runs
    assert run.curves["snr"][-1] > run.curves["snr"][0] + 2


def test_the_l1_ball_has_the_projection_of_its_polyhedron():
    signs = torch.cartesian_prod(*[tensor([-1, 1])] * 4)
    v, radii = 2 * torch.randn(20, 4, dtype=torch.float64), torch.linspace(0.1, 9, 20, dtype=torch.float64)
    expected = sets.Polyhedron(A_ub=signs, b_ub=radii[:, None].expand(-1, 16)).project(v, batched=True)
    close(sets.L1Ball(radii).project(v, batched=True), expected)
