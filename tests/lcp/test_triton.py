"""The GPU's kernel: run in Triton's interpreter, compiled for real cards, and run on one where there is one."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from helpers import ROOT, close, monotone_matrix, randn

import torchvip as vip
from torchvip import operators, sets
from torchvip._lcp import _triton
from torchvip._lcp._triton import LARGEST
from torchvip._lcp._triton._calls import settings_for

triton = pytest.importorskip("triton", minversion="3.4")


def test_the_interpreted_kernel_agrees_with_the_compiled_path():
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-p",
        "no:cacheprovider",
        Path(__file__).with_name("interpreted_kernel.py"),
    ]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, env=os.environ | {"TRITON_INTERPRET": "1"})
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize("capability", [80, 90])
@pytest.mark.parametrize("dtype", LARGEST)
def test_the_largest_tableau_stays_in_the_registers(dtype, capability, tmp_path):
    pytest.importorskip("triton", minversion="3.8", reason="older releases spill a few registers more")
    from triton.backends.compiler import GPUTarget

    from torchvip._lcp._triton._kernel import pivots

    settings = settings_for(LARGEST[dtype], dtype)
    options = {name: settings.pop(name) for name in ("num_warps", "maxnreg")}
    kinds = ["*fp64"] * 5 + ["*i1", "*fp64"] + ["i32"] * 4 + ["constexpr"] * 3
    source = triton.compiler.ASTSource(pivots, dict(zip(pivots.arg_names, kinds, strict=True)), settings)
    kernel = triton.compile(source, GPUTarget("cuda", capability, 32), options)
    (tmp_path / "kernel.cubin").write_bytes(kernel.asm["cubin"])
    command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", tmp_path / "kernel.cubin"]
    usage = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    stack, local = map(int, re.findall(r"(?:STACK|LOCAL):(\d+)", usage))
    assert stack <= 64 and local == 0, usage  # a few words, where a thread's share of the tableau has 128 bytes


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
@pytest.mark.parametrize("dtype", LARGEST)
@pytest.mark.parametrize("share", [0.04, 0.23, 0.45, 1])
@pytest.mark.parametrize("has_rows", [False, True])
def test_a_real_gpu_solves_a_batch_in_one_launch(has_rows, share, dtype, monkeypatch):
    size = round(share * LARGEST[dtype])
    m = has_rows * size // 3
    n = size - m
    data = monotone_matrix(n, 50), randn(50, n), randn(50, m, n), randn(50, m).abs()

    def answer_and_gradient(device):
        M, q, A, b = (part.to(device, dtype, copy=True) for part in data)
        C = sets.Polyhedron(A_ub=A, b_ub=b, lower=-0.5, upper=0.5)
        x = vip.solve(operators.Affine(M, q.requires_grad_()), C, torch.zeros_like(q), batched=True).x
        return torch.cat([x.detach(), *torch.autograd.grad(x.square().sum(), q)]).cpu()

    proposals, propose = [], _triton.propose
    monkeypatch.setattr(_triton, "propose", lambda *given: proposals.append(propose(*given)) or proposals[-1])
    close(answer_and_gradient("cuda"), answer_and_gradient("cpu"), 1e-4 if dtype is torch.float32 else 1e-9)
    assert len(proposals) == 1 and proposals[0] is not None
