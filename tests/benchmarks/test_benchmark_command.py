"""`torchvip-benchmark`, and FILE.py:NAME in both commands."""

import csv
import json
import shutil
from pathlib import Path

import pytest
from helpers import ROOT

import torchvip as vip
from torchvip.benchmarks import _runs
from torchvip.benchmarks._command import main
from torchvip_deblur.cli import main as deblur

SOURCE = """
import torchvip as vip

class Mine(vip.methods.Tseng):
    pass

problem = vip.problems.a1()
number = 3
"""


@pytest.fixture(autouse=True)
def in_a_folder_with_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(SOURCE)
    Path("broken.py").write_text("\n1 / 0")


@pytest.fixture
def without_figures(monkeypatch):
    monkeypatch.setattr("torchvip.benchmarks._figures.figures", lambda *_: [])


def stored():
    return json.loads(Path("results/benchmark/results.json").read_text())


def test_it_writes_its_report_and_a_failure_is_a_row(capsys):
    chosen = ["--methods", "auto", "irpm", "tseng", "--problems", "rotation", "l2-positive-part", "deblur"]
    assert main([*chosen, "--max-iter", "200", "--batches", "1", "2"]) == 0
    report = stored()
    rows = {(row["problem"], row["method"], row["batch"]): row for row in report["rows"]}
    assert (report["format"], len(rows)) == (1, 18)
    assert rows["rotation", "auto", 2]["residual"] <= report["tol"]
    assert rows["rotation", "irpm", 1]["status"] != "converged"
    assert rows["l2-positive-part", "irpm", 1]["status"] == "error"
    assert min(rows["deblur", "auto", batch]["psnr"] for batch in (1, 2)) > 24
    assert len(list(csv.DictReader(Path("results/benchmark/results.csv").read_text().splitlines()))) == 18
    assert {"convergence.png", "profile.png"} <= {path.name for path in Path("results/benchmark").iterdir()}
    assert "| rotation" in capsys.readouterr().out


def test_both_commands_take_a_file(without_figures, capsys):
    assert main(["--methods", "mine.py:Mine", "tseng", "--problems", "mine.py:problem"]) == 0
    mine, theirs = stored()["rows"]
    assert (mine["method"], mine["status"], mine["iterations"]) == ("Mine", "converged", theirs["iterations"])
    capsys.readouterr()
    Path("a.pgm").write_bytes(b"P5 32 32 255\n" + bytes(range(256)) * 4)
    assert deblur(["a.pgm", "--prior", "quadratic", "--method", "mine.py:Mine", "tseng", "--json"]) == 0
    mine, theirs = json.loads(capsys.readouterr().out)["methods"]
    assert mine["restored"] == theirs["restored"]
    assert deblur(["a.pgm", "--method", "mine.py:number"]) == 2
    assert "is no method" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--device", "cuda:99"], "not available"),
        (["--methods", "mine.py"], "write FILE.py:NAME"),
        (["--methods", "absent.py:Mine"], "no file absent.py"),
        (["--methods", "mine.py:Yours"], "does not define Yours"),
        (["--methods", "mine.py:problem"], "is no method"),
        (["--problems", "mine.py:Mine"], "is no problem"),
        (["--methods", "broken.py:Mine"], "broken.py, line 2: ZeroDivisionError"),
        (["--problems", "a22"], "did you mean 'a2'"),
    ],
)
def test_bad_usage_is_named(flags, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(flags)
    assert message in capsys.readouterr().err


def test_it_resumes_after_the_rows_that_it_wrote(without_figures, monkeypatch):
    flags = ["--methods", "auto", "tseng", "--problems", "a2", "--sizes", "5", "6"]
    measured = _runs._Runner.measured
    runs = []

    def interrupted_once(run, *rest, **options):
        runs.append(type(run.method).__name__)
        if len(runs) == 2:
            raise KeyboardInterrupt
        return measured(run, *rest, **options)

    monkeypatch.setattr(_runs._Runner, "measured", interrupted_once)
    assert (main(flags), main([*flags, "--resume"])) == (130, 0)
    assert (runs, len(stored()["rows"])) == (["Auto", "Tseng", "Tseng"], 2)


def test_a_released_result_is_resumed_whole():
    released = ROOT / "tests/released/benchmark_1.json"
    Path("results/benchmark").mkdir(parents=True)
    shutil.copy(released, "results/benchmark/results.json")
    assert main(["--methods", "auto", "tseng", "--problems", "a2", "deblur", "--max-iter", "50", "--resume"]) == 0
    before, after = json.loads(released.read_text())["rows"], stored()["rows"]
    assert len(after) == len(before) + 2
    assert all((old | {"run": new["run"]}).items() <= new.items() for old, new in zip(before, after, strict=False))


@pytest.mark.parametrize("command", [main, deblur])
def test_the_version_says_whether_the_compiled_path_is_there(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        command(["--version"])
    assert capsys.readouterr().out.startswith(f"torchvip {vip.__version__}, with")
