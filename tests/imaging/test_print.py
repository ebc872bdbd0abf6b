"""Print on paper, and a crowded night, with an unknown blur."""

from pathlib import Path

import matplotlib
import numpy as np
import pytest
import torch
from _training.cameras import shake
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, signal
from skimage import data

from torchvip import imaging
from torchvip.imaging._blind import searched_print, shapes, surveyed

HOST = torch.device("cpu")
TEXT = """Find x in the set such that no
direction leads further down. A
blurred page has thin strokes, of
which none shows an edge. Bounds
on the ink tell the true kernel
from any other, however long.
Quiz: just fix my woven bag."""


def page():
    sheet = Image.new("L", (900, 690), 255)
    font = ImageFont.truetype(Path(matplotlib.get_data_path()) / "fonts/ttf/STIXGeneral.ttf", 64)
    ImageDraw.Draw(sheet).multiline_text((20, 20), TEXT, 10, font, spacing=36)
    return np.asarray(sheet.reduce(3)) / 255


def photographed(scene, kernel):
    blurred = signal.fftconvolve(np.pad(scene, len(kernel) // 2, "edge"), kernel, "valid")
    return torch.tensor((255 * blurred.clip(0, 1)).round() / 255, dtype=torch.float32)


def two_ends():
    """A path along the lines of text, on which the camera rests at both ends. It doubles each letter."""
    kernel = np.zeros((41, 41))
    across = 17 * np.cos(np.linspace(0, np.pi, 300))
    np.add.at(kernel, (np.round(20 + 3 * np.sin(across / 7)).astype(int), np.round(20 + across).astype(int)), 1 / 300)
    return ndimage.gaussian_filter(kernel, 0.7)


@pytest.mark.parametrize("kernel", [two_ends(), shake(np.random.default_rng(1), 27)], ids=["two ends", "shake"])
def test_print_under_a_long_shake_is_found(kernel):
    result = imaging.deblur(photographed(page(), kernel))
    assert (result.outcome, result.gamma) == ("restored", 1)
    assert shapes.mismatch(result.kernel, torch.tensor(kernel, dtype=torch.float32))[0] < 0.08


def test_print_whose_kernel_is_not_found_is_not_called_restored():
    blurred = photographed(page(), two_ends())
    result = imaging.deblur(blurred, kernel_size=21)
    assert result.outcome == "failed"
    assert torch.equal(result.image, blurred)


def test_a_photograph_is_no_print():
    for scene in data.camera()[::2, ::2] / 255, data.horse()[::2, ::2] * 1.0:
        assert searched_print(photographed(scene, two_ends())[None], None, None, HOST) is None


def test_trails_show_in_a_night_whose_brightest_lights_are_signs():
    rng = np.random.default_rng(0)
    kernel = shake(rng, 20)
    light = np.full((480, 480), 0.01)
    light[20:200:20, 20:460] = 40
    light[250:460:45, 30:460:45] = rng.uniform(18, 22, (5, 10))
    picture = photographed(signal.fftconvolve(light, kernel, "same").clip(0, 1) ** (1 / 2.2), np.ones((1, 1)))
    survey = surveyed(picture[None], HOST)
    assert survey.signs.trails > 10
    assert min(shapes.mismatch(trail, torch.tensor(kernel, dtype=torch.float32))[0] for trail in survey.trails) < 0.1
