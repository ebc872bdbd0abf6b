import json

import benchmark_gpu
import fit_judge
import pytest
import reproduce
import torch
from _benchmarks import gpu_work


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


def test_the_ranking_fit_finds_the_feature_that_tells_the_error():
    tables = [torch.randn(4, len(fit_judge.FEATURES) + 1) for _ in range(40)]
    for table in tables:
        table[:, -1] = 0.2 * table[:, 2]
    assert fit_judge.fitted(tables) == pytest.approx(0.4 * torch.eye(len(fit_judge.FEATURES))[2], abs=0.03)


def test_the_gpu_benchmark_checks_every_row_and_prints_no_figure_of_a_missing_gpu(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    benchmark_gpu.main(["--small", "--no-peers", "--out", str(tmp_path)])
    rows = json.loads((tmp_path / "results.json").read_text())["rows"]
    assert [row for row in rows if not isinstance(row["CPU seconds"], float) or "GPU seconds" in row] == []
    assert "finds no GPU" in capsys.readouterr().out and (tmp_path / "times.png").exists()


def test_a_wrong_answer_gets_no_time():
    task = next(gpu_work.tasks(True, {}))
    wrong = task._replace(make=lambda device: task.make(device)._replace(run=lambda: torch.zeros(64, 30)))
    assert benchmark_gpu.measured(wrong, task, torch.device("cpu")) == "wrong answer"
