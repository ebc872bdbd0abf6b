import json

import fit_judge
import pytest
import reproduce
import torch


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
