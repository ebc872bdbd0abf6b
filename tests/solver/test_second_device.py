"""Whole solves on the device of `second_device.py`, against the CPU."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import WITH_HELPERS
from torch.utils import backend_registration


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch has no Python devices",
)
@pytest.mark.parametrize(("flags", "accuracy"), [([], 1e-9), (["--no-float64"], 1e-4)])
def test_solves_give_the_answers_of_the_cpu_with_few_reads(flags, accuracy):
    script = Path(__file__).with_name("second_device.py")
    done = subprocess.run([sys.executable, script, *flags], capture_output=True, text=True, env=WITH_HELPERS)
    assert done.returncode == 0, done.stderr
    reports = json.loads(done.stdout)
    assert "mixes" in reports.pop("mixing")["error"]
    for name, report in reports.items():
        assert report.get("devices") == ["second"], (name, report)
        assert report["difference"] <= accuracy, name
    assert reports["separable"]["reads"] <= 30
