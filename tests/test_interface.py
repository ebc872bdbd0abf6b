"""What was released stays: names, arguments, flags, JSON fields and stored files."""

import ast
import json
import re
import shutil
import sysconfig

import numpy as np
import pytest
from helpers import ROOT
from interface import RELEASED, described

import torchvip as vip
from torchvip._lcp import IS_BUILT
from torchvip_deblur.cli import main

BETTER_DEFAULTS = {"*prior='adaptive'": "*prior='learned'"}


def breaks(old, new):
    """The parts of the old interface that a program could no longer use."""
    found = [name for name in old if name not in new]
    for name in old.keys() & new.keys():
        before, after = [BETTER_DEFAULTS.get(row, row) for row in old[name]], new[name]
        by_position = [row for row in before if row[0] != "*"]
        added = [row for row in after if row not in before]
        if (
            set(before) - set(after)
            or after[: len(by_position)] != by_position
            or any(r.endswith("=required") for r in added)
        ):
            found.append(name)
    return found


@pytest.mark.parametrize("path", sorted(RELEASED.glob("interface_*.json")), ids=lambda path: path.stem)
def test_the_released_interface_is_kept(path):
    assert breaks(json.loads(path.read_text(encoding="utf-8")), described()) == []


def test_the_version_moves_with_the_interface():
    release = max(int(path.stem.split("_")[1]) for path in RELEASED.glob("interface_*.json"))
    is_as_released = json.loads((RELEASED / f"interface_{release}.json").read_text(encoding="utf-8")) == described()
    assert int(vip.__version__.split(".")[1]) == (release if is_as_released else release + 1)


@pytest.mark.skipif(not shutil.which((sysconfig.get_config_var("CC") or "cl").split()[0]), reason="needs a C compiler")
def test_the_compiled_path_is_there_where_a_compiler_is():
    assert IS_BUILT, "the build failed in silence: see `pip install --verbose --editable .`"


@pytest.mark.parametrize(
    "new", [{}, {"f": ["b=1", "a=required"]}, {"f": ["a=required", "b=2"]}, {"f": ["a=required", "b=1", "*c=required"]}]
)
def test_a_break_is_noticed(new):
    assert breaks({"f": ["a=required", "b=1"]}, new) == ["f"]


def test_a_stored_kernel_opens_and_the_report_keeps_its_fields(tmp_path, capsys):
    def form(value):
        if isinstance(value, dict):
            return {key: form(part) for key, part in value.items() if key in names}
        return [form(part) for part in value] if isinstance(value, list) else type(value)

    stored = (RELEASED / "report_1.json").read_text(encoding="utf-8")
    names = set(stored.split('"'))
    picture = tmp_path / "a.pgm"
    picture.write_bytes(b"P5 32 32 255\n" + np.kron(np.eye(4), np.full((8, 8), 200)).astype(np.uint8).tobytes())
    flags = ["--blur", str(RELEASED / "kernel_1.npy"), "--prior", "quadratic", "--method", "auto", "irpm"]
    assert main([str(picture), *flags, "--json", "--out", str(tmp_path)]) == 0
    assert form(json.loads(capsys.readouterr().out)) == form(json.loads(stored))


def test_no_package_reaches_into_anothers_private_modules():
    faults = []
    for path in (ROOT / "torchvip").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                is_private = node.module and any(re.match("_[^_]", alias.name) for alias in node.names)
                faults += [(path.name, node.module)] * bool("." in (node.module or "") or is_private)
    assert faults == []
