"""What cameras and editors do to a picture besides blurring it: tone curves, borders and empty margins."""

import pytest
import torch
from _benchmarks.photos import degraded, photograph, shake
from torch.nn.functional import pad

from torchvip import imaging
from torchvip.imaging._model import inside_bars

SHARP, KERNEL = photograph("camera", zoom=0.25), shake(3, 11)
BLURRED = degraded(SHARP, KERNEL, 0.005, "open").clamp(0, 1)


@pytest.mark.parametrize("prior", ["tv", "learned"])
def test_a_blur_of_light_is_best_undone_with_its_tone_curve(prior):
    y = imaging.blur(SHARP**2.2, KERNEL).relu() ** (1 / 2.2) + 0.003 * torch.randn_like(SHARP)
    straight, curved = (imaging.deblur(y, KERNEL, prior=prior, gamma=gamma) for gamma in (1, 2.2))
    assert (straight.gamma, curved.gamma) == (1, 2.2)
    assert imaging.psnr(curved.image, SHARP) > imaging.psnr(straight.image, SHARP) + 1


@pytest.mark.parametrize("gamma", [1, 2.0, 2.5])
def test_the_tone_curve_is_found(gamma):
    sharp, kernel = photograph("astronaut", zoom=0.5), shake(4, 19)
    y = imaging.blur(sharp**gamma, kernel).relu() ** (1 / gamma) + 0.005 * torch.randn_like(sharp)
    assert imaging.deblur(y.clamp(0, 1), kernel, prior="quadratic").gamma == pytest.approx(
        gamma, abs=0.31 * (gamma > 1)
    )


@pytest.mark.parametrize(("widths", "shade"), [((9, 9, 9, 9), 1), ((0, 0, 20, 20), 0), ((15, 0, 0, 4), 0.5)])
def test_bars_stay_as_they_are_and_change_nothing_inside(widths, shade):
    restored = imaging.deblur(pad(BLURRED, widths, value=shade), KERNEL, prior="tv").image
    assert torch.equal(restored, pad(imaging.deblur(BLURRED, KERNEL, prior="tv").image, widths, value=shade))


def test_a_plain_ground_is_no_bar():
    scene = imaging.blur(pad(SHARP, (20,) * 4, value=1), imaging.kernels.gaussian(1.5))
    assert scene[:, *inside_bars(scene)].shape == scene.shape


def test_an_empty_corner_is_left_out():
    seen = torch.arange(128)[:, None] + 2 * torch.arange(128) > 90
    restored, whole = (imaging.deblur(y, KERNEL, prior="tv").image for y in (BLURRED * seen, BLURRED))
    assert not restored[:, ~seen].any()
    seen = seen & seen.roll(2, 1) & seen.roll(2, 0)  # the rim may be half empty, so it is left out too
    assert (
        imaging.psnr(restored[:, seen], SHARP[:, seen]) > imaging.psnr(whole[:, seen], SHARP[:, seen]) - 2
    )  # it saw more
