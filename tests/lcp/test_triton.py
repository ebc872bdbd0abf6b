"""The GPU's kernel, without a GPU: run in Triton's interpreter, and compiled for real cards."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT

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
    from triton.backends.compiler import GPUTarget

    from torchvip._lcp._triton._kernel import pivots

    settings = settings_for(LARGEST[dtype], dtype)
    options = {"num_warps": settings.pop("num_warps")}
    kinds = ["*fp64"] * 5 + ["*i1", "*fp64"] + ["i32"] * 4 + ["constexpr"] * 3
    source = triton.compiler.ASTSource(pivots, dict(zip(pivots.arg_names, kinds, strict=True)), settings)
    kernel = triton.compile(source, GPUTarget("cuda", capability, 32), options)
    (tmp_path / "kernel.cubin").write_bytes(kernel.asm["cubin"])
    command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", tmp_path / "kernel.cubin"]
    usage = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    stack, local = map(int, re.findall(r"(?:STACK|LOCAL):(\d+)", usage))
    assert stack <= 64 and local == 0, usage  # a few words, where a thread's share of the tableau has 128 bytes
