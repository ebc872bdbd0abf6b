"""Two gloo processes on loopback, against the result of one."""

import contextlib
import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from _benchmarks.photos import degraded, photograph
from _training.loop import parser_for
from helpers import ROOT, RUN, save
from skimage import io
from torch.distributed.run import get_args_parser

from torchvip.imaging import kernels
from torchvip_deblur.cli import main
from torchvip_deblur.options import _parser

KNOWN = ["--restore", "--blur", "gaussian:1", "--prior", "tv", "--json"]
ENVIRONMENT = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return str(probe.getsockname()[1])


@contextlib.contextmanager
def two_ranks(*arguments):
    """Started as on two machines, where no launcher sees both."""
    shared = ENVIRONMENT | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port(), "WORLD_SIZE": "2"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with contextlib.ExitStack() as stack:
        ranks = []
        for rank in "01":
            process = subprocess.Popen([sys.executable, *arguments], env=shared | {"RANK": rank}, **pipes)
            ranks.append(stack.enter_context(process))
            stack.callback(process.kill)
        yield ranks


def finished(process, status=0):
    output, errors = process.communicate(timeout=200)
    assert process.returncode == status, errors
    return output, errors


def files(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@pytest.fixture(autouse=True)
def in_a_folder_of_pictures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    for seed in range(5):
        save(f"in/{seed}.png", degraded(photograph("coffee", zoom=0.15), kernels.gaussian(1), 0.01, "open", seed))


@pytest.mark.skipif(torch.__version__ < "2.7", reason="torch 2.6 cannot shard a ball's projection")
def test_a_sharded_solve_matches_one_process():
    with two_ranks(str(ROOT / "tests" / "sharded_solves.py")) as ranks:
        first, second = (json.loads(finished(rank)[0]) for rank in ranks)
    assert len(first) == 16
    for one, other in zip(first, second, strict=True):
        assert one["error"] < 1e-9, one
        assert one["residuals"][0] == other["residuals"][0] == pytest.approx(one["residuals"][1], abs=1e-9)
        assert one["converged"] or not one["case"].startswith("auto")
        assert (one["local"], other["local"]) == (8, 6)


def test_the_manuals_sharded_example_runs():
    (code,) = re.findall(r"```py\n(.*?)```", (ROOT / "docs" / "scaling.md").read_text(), re.DOTALL)
    code += "import os, sys; sys.stdout.flush(); os._exit(0)"  # as in sharded_solves.py
    with two_ranks("-c", code) as ranks:
        assert [finished(rank)[0] for rank in ranks] == ["True\n"] * 2


def test_torchrun_gives_the_same_files_and_one_summary():
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    command = [sys.executable, *launcher, f"--master-port={free_port()}", RUN, "in", *KNOWN, "--out", "two"]
    done = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    assert len([json.loads(line) for line in done.stdout.splitlines()]) == 5
    assert done.stderr.count("5 restored") == 1
    assert main(["in", *KNOWN, "--out", "one"]) == 0
    assert files("one") == files("two")


@pytest.mark.parametrize("parser", [_parser(["auto"]), parser_for("", "out", 1)], ids=["command", "training"])
def test_torchrun_takes_no_flag_of_ours_for_a_short_form_of_its_own(parser):
    flags = sorted(set(re.findall(r"--[a-z-]+[a-z]", parser.format_usage())))
    assert "--out" in flags
    assert get_args_parser().parse_args(["script.py", *flags]).training_script_args == flags


def test_ranks_share_one_pictures_tiles():
    save("large.png", degraded(photograph("camera", zoom=1.25), kernels.gaussian(1), 0.01, "open"))
    with two_ranks(RUN, "large.png", *KNOWN, "--out", "two") as ranks:
        assert [len(finished(rank)[0].splitlines()) for rank in ranks] == [1, 0]
    assert main(["large.png", *KNOWN, "--out", "one"]) == 0
    one, two = (io.imread(f"{folder}/large_restored.png").astype(int) for folder in ("one", "two"))
    assert abs(one - two).max() <= 1


def test_a_failure_of_one_rank_on_a_shared_picture_is_raised_on_both():
    code = """if True:
        import gc, time, weakref, torch, torch.distributed as dist, torch.distributed.nn
        from torchvip import imaging
        dist.init_process_group("gloo")
        options = {"prior": "quadratic", "tile": 64, "group": dist.group.WORLD}
        try:
            imaging.deblur(torch.rand(150, 150), [[1, 2, 1]], callback=lambda _: 1 / (1 - dist.get_rank()), **options)
        except Exception as error:
            print(error)
        print(imaging.deblur(torch.rand(150, 150), [[1, 2, 1]], **options).converged)
        group = weakref.ref(options.pop("group"))
        time.sleep(0.1)  # as the command does
        dist.destroy_process_group()
        gc.collect()
        assert group() is None
    """
    with two_ranks("-c", code) as ranks:
        first, second = (finished(rank)[0].splitlines() for rank in ranks)
    assert first == ["rank 1 failed on the shared picture with ZeroDivisionError: division by zero", "True"]
    assert second == ["division by zero", "True"]


def test_the_group_is_gone_before_the_interpreter_ends():
    """Otherwise its threads may still run then, and abort the process after its work is done."""
    code = """if True:
        import weakref
        from torchvip_deblur.ranks import joined
        with joined() as ranks:
            group = weakref.ref(ranks.group)
            import torchvision
            cycle = [ranks.group]
            cycle.append(cycle)
            del cycle
        print(group())
    """
    with two_ranks("-c", code) as ranks:
        assert [finished(rank)[0] for rank in ranks] == ["None\n"] * 2


def test_a_dead_rank_is_an_error_and_a_rerun_finishes_the_folder():
    os.mkfifo("stuck.png")  # the second rank waits here for ever
    with two_ranks(RUN, "in/0.png", "stuck.png", "in/2.png", "in/3.png", *KNOWN) as (first, second):
        assert first.stdout.readline()
        second.kill()
        assert "another rank has died" in finished(first, status=1)[1]
    assert len(list(Path("results").glob("*_restored.png"))) == 2
    assert main(["in", *KNOWN, "--skip-existing"]) == 0
    assert len(list(Path("results").glob("*_restored.png"))) == 5
