"""`benchmarks.compare`, and what it saves."""

import csv
import math
import shutil
import subprocess
from dataclasses import dataclass

import pytest
import torch
from PIL import Image

import torchvip as vip
from torchvip import benchmarks, imaging, methods, problems
from torchvip.benchmarks._figures import figures, performance_ratios
from torchvip.benchmarks._tables import Style
from torchvip.benchmarks._typeset import latex, markdown
from torchvip.methods import Method, State

ODD_LABELS = ["=R&D_1 50% $x^{$", "_[a]|<b>*~#\\", "\N{GREEK SMALL LETTER LAMDA}--1"]


@dataclass(frozen=True, kw_only=True)
class Halving(Method):
    takes_penalty = True
    takes_fixed_point = True

    def step(self, vi, state, k):
        step = torch.full_like(vi.norm(state.x), 0.5)
        return State(vi.fixed_point(vi.prox(state.x - step * vi.operator(state.x), step)), state.x)


def identity(*, dtype, device):
    """Under `Halving`, the residual, the step and the error are all 2^-k."""
    one = torch.ones(1, dtype=dtype, device=device)
    return problems.Problem(lambda x: x, vip.sets.Box(-1, 1), one, 0 * one)


@pytest.mark.parametrize("stop", ["residual", "step", "error"])
def test_the_counts_are_exact_and_leave_the_checks_out(stop):
    (row,) = benchmarks.compare([Halving()], [identity], tol=2.0**-75, stop=stop).rows
    assert [row[key] for key in ("status", "iterations", "evaluations", "projections")] == ["converged", 75, 75, 75]
    assert (row["method"], row["problem"], row["residual"]) == ("Halving", "identity", 2.0**-75)


def test_the_timed_run_has_a_new_problem_and_makes_no_check():
    calls = []

    def counted():
        own = []
        calls.append(own)
        return problems.Problem(lambda x: own.append(x) or x, vip.sets.Reals(), torch.ones(1))

    for tol in (2.0**-5, 2.0**-15):
        benchmarks.compare([Halving()], [counted], tol=tol)
    assert len(calls[5]) - len(calls[2]) == 10


def test_an_outside_method_may_take_a_penalty_or_a_fixed_point():
    shifted = lambda x: x - torch.tensor([3.0, 0.5])
    x = vip.solve(shifted, vip.penalties.L1(1.0), torch.zeros(2), method=Halving()).x
    assert x.tolist() == pytest.approx([2, 0], abs=1e-4)
    assert vip.solve(shifted, vip.sets.Box(0, 1), torch.zeros(2), method=Halving(), fixed_point=abs).converged


def test_seeds_and_sizes_draw_other_problems_and_a_fixed_size_appears_once():
    with pytest.warns(UserWarning, match="a2 ignores sizes"):
        rows = benchmarks.compare(["tseng"], ["harker-pang-orthant", "a2"], seeds=2, sizes=[4, 6], max_iter=5).rows
    assert [(row["n"], row["seed"]) for row in rows] == [(n, seed) for n in (4, 6, 3) for seed in (0, 1)]
    assert rows[0]["residual"] != rows[1]["residual"]


def test_each_way_to_fail_is_a_row():
    free = problems.Problem(lambda x: x, vip.sets.Reals(), torch.ones(1))
    chosen = {"raises": Method(), "grows": methods.ProjectedGradient(step_size=1e20), "slow": Halving()}
    with pytest.warns(UserWarning, match="raises raised on Problem: NotImplementedError"):
        rows = benchmarks.compare(chosen, [free], max_iter=5).rows
    assert [row["status"] for row in rows] == ["error", "nonfinite", "max_iter"]
    assert benchmarks.compare([Halving()], [free], time_limit=0).rows[0]["status"] == "time_limit"
    with pytest.warns(UserWarning, match="needs the problem's solution"):
        assert benchmarks.compare([Halving()], [free], stop="error").rows[0]["status"] == "error"


@pytest.mark.parametrize(
    ("chosen", "sources", "options", "message"),
    [
        ("tseng", ["a2"], {}, "a list or a dict"),
        (["tsen"], ["a2"], {}, "did you mean 'tseng'"),
        ([Halving(), Halving()], ["a2"], {}, "give a dict"),
        (["tseng"], {"three": 3}, {}, "three is no problem"),
        (["tseng"], [lambda: 3], {}, "returned int"),
        (["tseng"], ["a2"], {"stop": "gap"}, "unknown stop"),
        (["tseng"], ["a2"], {"seeds": 0}, "seeds"),
    ],
)
def test_bad_input_is_refused_with_its_cause(chosen, sources, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        benchmarks.compare(chosen, sources, **options)


def test_the_deblurring_problem_has_the_answer_of_deblur():
    problem = benchmarks.deblurring(n=48)
    wanted = imaging.deblur(problem.blurred, imaging.kernels.gaussian(1.5), prior="tv", boundary="periodic").image
    (row,) = benchmarks.compare(["accelerated"], [problem]).rows
    assert (row["status"], row["n"]) == ("converged", 48 * 48)
    assert row["psnr"] == pytest.approx(imaging.psnr(wanted, problem.sharp), abs=0.3)


def row_of(method, seed, iterations, status="converged"):
    case = {"problem": "p", "n": 1, "batch": 1, "dtype": "d", "device": "cpu", "seed": seed}
    return case | {"method": method, "status": status, "iterations": iterations}


def test_tables_have_the_median_the_spread_and_the_best_of_those_that_solve_all():
    rows = [row_of("a", seed, count) for seed, count in enumerate([30, 10, 20])]
    rows += [row_of("b", seed, 25) for seed in range(3)]
    rows += [row_of("c", 0, 5), row_of("c", 1, 99, "max_iter"), row_of("c", 2, 5)]
    cells = [[cell.strip() for cell in line.split("|")[1:4]] for line in markdown(rows).splitlines()[4:7]]
    assert cells == [["a", "3/3", "**20** (10 to 30)"], ["b", "3/3", "25"], ["c", "2/3", "5"]]
    assert r"a & 3/3 & \textbf{20} (10--30)" in latex(rows)


def test_performance_ratios():
    rows = [row_of("a", 0, 2), row_of("b", 0, 6), row_of("c", 0, 1, "max_iter")]
    assert performance_ratios(rows, "iterations") == {"a": [1], "b": [3], "c": [math.inf]}


@pytest.fixture(scope="module")
def odd():
    chosen = dict(zip(ODD_LABELS, ["tseng", "irpm", "anderson"], strict=True))
    return benchmarks.compare(chosen, {ODD_LABELS[0]: "a2", ODD_LABELS[1]: "deblur"}, sizes=[24], max_iter=20)


def test_all_files_are_written_and_labels_stay_text(odd, tmp_path):
    odd.save(tmp_path)
    names = ["convergence", "convergence_evaluations", "convergence_seconds", "profile", "quality", "pictures"]
    assert {path.stem for path in tmp_path.glob("*.pdf")} == set(names)
    for name in names:
        with Image.open(tmp_path / f"{name}.png") as picture:
            assert picture.width > 500
    assert next(csv.DictReader((tmp_path / "results.csv").read_text("utf-8").splitlines()))["method"][:2] == "'="
    assert r"| \_\[a\]\|\<b\>\*\~\#\\ " in (tmp_path / "table.md").read_text("utf-8")
    assert r"=R\&D\_1 50\% \$x\textasciicircum{}\{\$ &" in (tmp_path / "table.tex").read_text("utf-8")
    _, figure = next(figures(odd.rows, odd._curves, "residual"))
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ODD_LABELS


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_latex_compiles_the_table(odd, tmp_path):
    tables = latex(odd.rows) + latex(odd.rows, Style(side_by_side=True))
    (tmp_path / "a.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{tables}\end{{document}}")
    done = subprocess.run(["pdflatex", "-halt-on-error", "a.tex"], cwd=tmp_path, capture_output=True, input=b"")
    assert done.returncode == 0, done.stdout[-500:]


def test_a_slow_first_call_does_not_count_against_the_time_limit(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("torchvip._core._deadline.time.monotonic", lambda: clock[0])

    def F(x):
        clock[0] = 5.0
        return x

    free = problems.Problem(F, vip.sets.Reals(), torch.ones(1))
    assert benchmarks.compare([Halving()], [free], time_limit=1).rows[0]["status"] == "converged"
