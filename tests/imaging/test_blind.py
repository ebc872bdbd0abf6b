"""`deblur` without a kernel."""

import itertools

import pytest
import torch
from _photos import degraded, photograph, shake
from helpers import quietly

from torchvip import imaging
from torchvip.imaging import kernels
from torchvip.imaging._blind import _pyramid, estimate_kernel
from torchvip.imaging._blind._echoes import Echoes
from torchvip.imaging._blind._kernel_shape import bridged, mismatch
from torchvip.imaging._blind._paths import best_path
from torchvip.imaging._blind._streaks import lamp_streaks


def aligned_psnr(image, sharp):
    """An estimated kernel fixes the picture's place only up to a shift."""
    shifts = itertools.product(range(-3, 4), repeat=2)
    return max(imaging.psnr(image.roll(shift, (1, 2))[:, 12:-12, 12:-12], sharp[:, 12:-12, 12:-12]) for shift in shifts)


@pytest.mark.parametrize(
    ("kernel", "gain"),
    [(shake(4, 15), 3), (kernels.motion(11, 30), 3), (kernels.disk(3), 2), (kernels.gaussian(1.5), 1)],
)
def test_shake_motion_defocus_and_softness_are_undone(kernel, gain):
    sharp = photograph("camera", zoom=0.5, size=200)
    y = degraded(sharp, kernel, 0.005, "open")
    result = imaging.deblur(y)
    assert (result.blur_found, result.outcome) == (True, "restored")
    assert result.kernel.min() >= 0
    assert result.kernel.sum() == pytest.approx(1, abs=1e-5)
    assert aligned_psnr(result.image, sharp) > aligned_psnr(y, sharp) + gain


@pytest.mark.parametrize("name", ["camera", "astronaut", "chelsea", "coffee", "coins", "moon", "page", "grass"])
def test_a_sharp_photograph_is_left_alone(name):
    sharp = photograph(name)
    result = imaging.deblur(sharp)
    assert not result.blur_found
    assert torch.equal(result.image, sharp)


@pytest.mark.parametrize(
    "make",
    [
        lambda: torch.zeros(64, 64),
        lambda: torch.ones(3, 64, 64),
        lambda: torch.rand(200, 200),
        lambda: 0.5 + 0.02 * torch.randn(3, 100, 100),
        lambda: torch.linspace(0, 1, 100).expand(100, -1),
        lambda: torch.rand(1, 1),
    ],
)
def test_a_picture_without_edges_is_left_alone(make):
    picture = make()
    result = imaging.deblur(picture)
    assert not result.blur_found
    assert torch.equal(result.image, picture)


def test_a_large_picture_is_judged_by_its_detailed_part_within_the_given_size(monkeypatch):
    picture, sizes, level = torch.full((1, 400, 2600), 0.5), [], _pyramid.Level
    subject = (..., slice(100, 356), slice(2200, 2456))
    picture[subject] = sharp = photograph("camera", zoom=0.5)
    monkeypatch.setattr(_pyramid, "Level", lambda grey, *rest: sizes.append(grey.numel()) or level(grey, *rest))
    y = degraded(picture, shake(4, 11), 0.003, "open")
    kernel, is_trusted = quietly(estimate_kernel, y, 1.0, 11, torch.device("cpu"))
    assert is_trusted
    assert len(kernel) <= 11
    assert aligned_psnr(imaging.deblur(y[subject], kernel).image, sharp) > aligned_psnr(y[subject], sharp) + 3
    assert 0 < max(sizes) <= 352**2


def test_the_spectrum_shows_a_smooth_path_in_a_scene_without_edges():
    kernel = torch.zeros(21, 21)
    kernel[4, 4:17] = kernel[4:12, 16] = 1
    scene = imaging.blur(torch.randn(256, 256), kernels.gaussian(0.6))
    path = best_path(Echoes(imaging.blur(scene, kernel / kernel.sum())))
    assert (
        min(mismatch(one, kernel)[0] for one in (path, path.flip(0, 1))) < 0.5 * mismatch(torch.ones(1, 1), kernel)[0]
    )


def test_a_broken_path_is_bridged():
    kernel = torch.zeros(21, 21)
    kernel[10, 2] = kernel[10, 18] = 0.5
    mended = bridged(kernel, 0.1, 0.25)
    assert (mended[10, 2:19] > 0.005).all()
    assert mended.sum() == pytest.approx(1)


def test_a_kernel_that_leaves_the_picture_blurred_is_a_failure():
    y = degraded(photograph("camera", zoom=0.25), kernels.motion(21, 70), 0.005, "open").clamp(0, 1)
    failed, forced = (imaging.deblur(y, kernel_size=5, force=force) for force in (False, True))
    assert (failed.outcome, failed.blur_found, forced.outcome) == ("failed", True, "failed")
    assert torch.equal(failed.image, y)
    assert not torch.equal(forced.image, y)


def test_moving_print_is_read_from_its_spectrum():
    sharp = photograph("page")[:, :128, :256]
    y = degraded(sharp, kernels.motion(14, 20), 0.005, "open")
    assert aligned_psnr(imaging.deblur(y).image, sharp) > aligned_psnr(y, sharp) + 5


def test_several_lamps_give_their_streak_but_one_does_not():
    kernel, night = torch.zeros(21, 21), torch.full((1, 160, 160), 0.02)
    kernel[7, 2:17] = kernel[7:15, 16] = 1 / 22
    one, many = night.clone(), night.clone()
    one[:, 80, 80] = many[:, 30::50, 30::50] = 20
    found = [lamp_streaks(_pyramid.Pyramid(imaging.blur(scene, kernel), 1.0), 51) for scene in (one, many)]
    assert found[0] == []
    assert mismatch(found[1][0], kernel)[0] < 0.1
