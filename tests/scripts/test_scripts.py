import csv
import json
import math

import benchmark
import fit_judge
import pytest
import reproduce
import torch
from _benchmarks import plots, reporting
from PIL import Image


def test_the_benchmark_writes_its_report_and_a_failure_is_a_row(tmp_path, capsys):
    chosen = ["--methods", "auto", "irpm", "tseng", "--problems", "rotation", "l2-positive-part", "deblur"]
    benchmark.main([*chosen, "--max-iter", "200", "--batches", "1", "2", "--out", str(tmp_path)])
    report = json.loads((tmp_path / "results.json").read_text())
    rows = {(row["problem"], row["method"], row["batch"]): row for row in report["rows"]}
    assert (report["format"], len(rows)) == (1, 18)
    assert rows["rotation", "auto", 2]["residual"] <= report["tol"]
    assert rows["rotation", "irpm", 1]["status"] != "converged"
    assert rows["l2-positive-part", "irpm", 1]["status"] == "error"
    assert rows["deblur", "auto", 1]["psnr"] > 24
    assert len(list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))) == 18
    assert all(Image.open(tmp_path / name).width > 500 for name in ("convergence.png", "profile.png"))
    assert "| rotation" in capsys.readouterr().out


def test_the_benchmark_names_an_absent_device(capsys):
    with pytest.raises(SystemExit, match="2"):
        benchmark.main(["--device", "cuda:99"])
    assert "not available" in capsys.readouterr().err


def test_performance_ratios():
    case = {"problem": "p", "n": 1, "batch": 1, "dtype": "d", "device": "cpu", "status": "converged"}
    rows = [case | {"method": "a", "seconds": 2}, case | {"method": "b", "seconds": 6}]
    rows.append(case | {"method": "c", "seconds": 1, "status": "max_iter"})
    assert plots.performance_ratios(rows, "seconds") == {"a": [1], "b": [3], "c": [math.inf]}


def test_text_stays_text(tmp_path, capsys):
    reporting.write_csv(tmp_path / "a.csv", [{"name": "=1+1", "value": -1.5}])
    reporting.print_table([{"name": "a|b\n"}])
    assert (tmp_path / "a.csv").read_text().splitlines()[1] == "'=1+1,-1.5"
    assert "| a\\|b\\n |" in capsys.readouterr().out


@pytest.mark.parametrize("paper", reproduce.PAPERS)
def test_every_reported_count_has_its_experiment(paper):
    run = {experiment[:3] for experiment in reproduce.PAPERS[paper]()}
    assert run >= {key for key in reproduce.reported(paper) if key[:1] != ("6",) or paper != "contraction"}


def test_reproduce_puts_reported_beside_measured(tmp_path):
    reproduce.main(["--papers", "fixed-point", "--jobs", "1", "--json", str(tmp_path / "a.json")])
    rows = json.loads((tmp_path / "a.json").read_text())["rows"]
    (row,) = (row for row in rows if (row["case"], row["method"]) == ("t^3", "Algorithm 1"))
    assert (row["reported"], row["measured"], row["ending"]) == (45, 6, "rule")
    assert row["residual"] > 1e-4


def test_the_benchmark_resumes_after_the_rows_that_it_wrote(tmp_path, monkeypatch):
    flags, measure, runs = (
        ["--methods", "auto", "tseng", "--problems", "a2", "--out", str(tmp_path)],
        benchmark.measure,
        [],
    )

    def interrupted_once(case, method, *rest):
        runs.append(method)
        if len(runs) == 2:
            raise KeyboardInterrupt
        return measure(case, method, *rest)

    monkeypatch.setattr(benchmark, "measure", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        benchmark.main(flags)
    benchmark.main([*flags, "--resume"])
    assert runs == ["auto", "tseng", "tseng"]
    assert len(json.loads((tmp_path / "results.json").read_text())["rows"]) == 2


def test_the_ranking_fit_finds_the_feature_that_tells_the_error():
    tables = [torch.randn(4, len(fit_judge.FEATURES) + 1) for _ in range(40)]
    for table in tables:
        table[:, -1] = 0.2 * table[:, 2]
    assert fit_judge.fitted(tables) == pytest.approx(0.4 * torch.eye(len(fit_judge.FEATURES))[2], abs=0.03)
