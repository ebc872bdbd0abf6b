"""Describes the public interface. `python tests/interface.py RELEASE` records it, for a release."""

import contextlib
import dataclasses
import inspect
import io
import json
import re
import runpy
import sys
from pathlib import Path
from unittest import mock

import torchvip as vip
import torchvip.pyomo
from torchvip_deblur.cli import main

RELEASED = Path(__file__).with_name("released")
SCRIPTS = Path(__file__).parents[1] / "scripts"
MODULES = [vip, vip.sets, vip.penalties, vip.operators, vip.methods, vip.problems, vip.imaging, vip.imaging.kernels]
MODULES += [vip.benchmarks, torchvip.pyomo]


def parameters(function):
    """Each one's name, whether it may be given by position, and its default if that is a plain value."""
    rows = []
    for p in inspect.signature(function).parameters.values():
        is_plain = p.default is None or isinstance(p.default, int | float | str)
        default = "required" if p.default is p.empty else repr(p.default) if is_plain else "optional"
        if not p.name.startswith("_"):
            rows.append(f"{'*' * (p.kind is p.KEYWORD_ONLY)}{p.name}={default}")
    return rows


def flags_of(command):
    """The flags in the help that a command prints."""
    with contextlib.redirect_stdout(text := io.StringIO()), contextlib.suppress(SystemExit):
        command()
    return re.findall(r"^  (--[\w-]+)", text.getvalue(), re.MULTILINE)


def flags_of_script(path):
    with mock.patch("sys.argv", [path.name, "--help"]), mock.patch("sys.path", [str(SCRIPTS), *sys.path]):
        return flags_of(lambda: runpy.run_path(str(path), run_name="__main__"))


def described():
    found = {}
    for module in MODULES:
        for name in module.__all__:
            value, label = getattr(module, name), f"{module.__name__}.{name}"
            found[label] = (
                []
                if inspect.ismodule(value) or value in (vip.ConvergenceWarning, vip.methods.VI)
                else parameters(value)
            )
            if inspect.isclass(value) and value.__module__.startswith("torchvip"):
                members = inspect.getmembers(value, lambda m: inspect.isfunction(m) or inspect.ismethod(m))
                members = [pair for pair in members if pair[1].__module__.startswith("torchvip")]
                found |= {f"{label}.{name}": parameters(member) for name, member in members if not name.startswith("_")}
                if dataclasses.is_dataclass(value):
                    found[f"{label} fields"] = [
                        f"*{field.name}=field" for field in dataclasses.fields(value) if field.name[0] != "_"
                    ]
    lists = {"flags": flags_of(lambda: main(["--help"])), "methods": vip.methods.names()}
    lists["problems"] = vip.problems.names()
    for path in sorted(SCRIPTS.glob("[a-z]*.py")):
        lists[f"scripts/{path.name}"] = flags_of_script(path)
    return found | {kind: [f"*{name}=name" for name in names] for kind, names in lists.items()}


if __name__ == "__main__":
    lines = (f" {json.dumps(name)}: {json.dumps(rows)}" for name, rows in described().items())
    (RELEASED / f"interface_{sys.argv[1]}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
