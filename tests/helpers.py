import itertools
import os
import warnings
from pathlib import Path

import pytest
import torch
from PIL import Image

import torchvip as vip

ROOT = Path(__file__).parents[1]
RUN = str(ROOT / "apps" / "deblur" / "run.py")
WITH_HELPERS = os.environ | {"PYTHONPATH": str(ROOT / "tests")}  # for a script of the tests
with_new_precision_switches = pytest.mark.skipif(torch.__version__ < "2.9", reason="they came with torch 2.9")
with_whole_graphs = pytest.mark.skipif(torch.__version__ < "2.9", reason="a named tuple breaks older graphs")
NAMES = vip.methods.names()
# These need more than monotonicity, and circle or diverge on a rotation.
COCOERCIVE_ONLY = {"irpm", "halpern-irpm", "projected-gradient", "noor-two-step", "accelerated"}
ANCHORED = {"halpern-irpm", "double-inertial-tsem", "fixed-point-tseng", "alakoya-mewomo", "muangchoo"}
ANCHORED |= {"tan-sunthrayuth", "tan-zhou-li", "tian-xu"}
SUBLINEAR = {"anchored-extragradient", "fast-extragradient", "fast-optimistic", "accelerated-reflected"}
LINE_SEARCHING = {"double-inertial-pc", "thong-hieu", "gibali", "tian-xu"}


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def close(actual, expected, atol=1e-8):
    expected = torch.as_tensor(expected, dtype=actual.dtype)
    torch.testing.assert_close(actual, expected, atol=atol, rtol=0, check_device=False)


def residual(F, C, x):
    project = C.prox if isinstance(C, vip.penalties.Penalty) else C.project
    return float((x - project(x - F(x))).norm())


def first(points, count):
    return list(itertools.islice(points, count))


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vip.ConvergenceWarning)
        return function(*arguments, **options)


def monotone_matrix(n, *stack):
    root, other = randn(*stack, n, n), randn(*stack, n, n)
    return (root @ root.mT + other - other.mT) / n + 0.3 * torch.eye(n)


def turn(x):
    return torch.stack([x[..., 1], -x[..., 0]], -1)


def save(path, image):
    """A picture (C, H, W) as an 8-bit file."""
    Image.fromarray((255 * image.clamp(0, 1)).round().byte().permute(1, 2, 0).squeeze(2).numpy()).save(path)
