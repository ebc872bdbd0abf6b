"""`deblur` without a kernel."""

import itertools
import math

import numpy as np
import pytest
import torch
from _benchmarks.photos import degraded, photograph, shake
from _training.cameras import along_path

from torchvip import imaging
from torchvip.imaging import kernels
from torchvip.imaging._blind import _candidates, _roll, window_for
from torchvip.imaging._blind._marks import shared_streaks
from torchvip.imaging._blind._pyramid import Pyramid
from torchvip.imaging._blind._roll import Dictionary, Poses, kernels_at
from torchvip.imaging._blind._spectrum import Cepstrum, best_path
from torchvip.imaging._blind.shapes import bridged, mismatch, resized
from torchvip.imaging._known import KnownBlurRestorer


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


def test_a_large_picture_is_searched_in_its_detailed_part_within_the_given_size_and_restored_whole_once(monkeypatch):
    widths = []
    restore = KnownBlurRestorer.with_varying_blur

    def noting_widths(self, picture, blur, *others):
        if blur.outline is None and blur.kernels.shape[:2] == (1, 1):
            widths.append(picture.shape[-1])
        return restore(self, picture, blur, *others)

    monkeypatch.setattr(KnownBlurRestorer, "with_varying_blur", noting_widths)
    picture = torch.full((1, 400, 2600), 0.5)
    subject = (..., slice(100, 356), slice(2200, 2456))
    picture[subject] = sharp = photograph("camera", zoom=0.5)
    y = degraded(picture, shake(4, 11), 0.003, "open")
    kernel = imaging.deblur(y, kernel_size=11, prior="quadratic", force=True).kernel
    assert len(kernel) <= 11
    *windows, whole = widths
    assert (set(windows), whole > 256) == ({256}, True)
    assert aligned_psnr(imaging.deblur(y[subject], kernel).image, sharp) > aligned_psnr(y[subject], sharp) + 2


def test_a_reduced_window_has_the_blur_of_its_reduced_kernel():
    kernel, sharp = shake(2, 71), photograph("camera")
    candidate = _candidates.Candidate("refined", kernel[None, None], 1.0, 0.0)
    window = window_for(sharp, [candidate])
    part = window.cut(imaging.blur(sharp, kernel))
    expected = imaging.blur(window.cut(sharp), window.blur_of(candidate, part).kernels[0, 0])
    assert window.scale < 0.6
    assert imaging.psnr(part, expected) > 45


def test_no_roll_is_fitted_under_a_blur_that_is_too_long_for_the_picture(monkeypatch):
    monkeypatch.setattr(_roll, "_refined_poses", lambda *_: pytest.fail("a fit was started"))
    assert _roll.rolling_kernels(Pyramid(photograph("camera"), 1.0), torch.eye(61) / 61, 151) is None


@pytest.mark.parametrize(("corner_roll", "passes"), [(0.5, 1), (1.8, 1), (6.0, 3)])
def test_only_a_strong_roll_passes_the_coarse_levels_again(monkeypatch, corner_roll, passes):
    scales = []

    def fitted(network, patches, start):
        scales.append(start.scale)
        angles = torch.tensor([-corner_roll, corner_roll]) / math.hypot(200, 200)
        return start._replace(weights=start.weights.sum(0).expand(2, -1, -1) / 2, angles=angles)

    monkeypatch.setattr(_roll, "_refined_poses", fitted)
    monkeypatch.setattr(_roll, "_polished_poses", lambda patches, poses: poses)
    _roll.rolling_kernels(Pyramid(photograph("camera", size=400), 1.0), torch.eye(5) / 5, 31)
    assert scales.count(scales[0]) == passes


def test_poses_give_the_kernels_of_a_turned_picture_and_have_an_exact_adjoint():
    path = np.array([[-3, 2, -0.04], [0, 0, 0], [4, 1, 0.04]])
    places = torch.tensor([[20.0, 110.0], [100.0, 30.0]])
    dots = torch.zeros(1, 129, 129)
    dots[0, *places.long().T] = 1
    traces = along_path(dots, path)[0]
    weights = torch.zeros(3, 21, 21)
    weights[range(3), 10 + path[:, 0].astype(int), 10 + path[:, 1].astype(int)] = 1 / 3
    poses = Poses(weights, torch.tensor(path[:, 2]).float(), torch.tensor([64.0, 64.0]))
    for kernel, (row, column) in zip(kernels_at(poses, places), places.long().tolist(), strict=True):
        assert mismatch(kernel, traces[row - 10 : row + 11, column - 10 : column + 11])[0] < 0.02
    dictionary, probe = Dictionary(poses, places), torch.randn(2, 21, 21)
    assert float((dictionary.kernels(weights) * probe).sum()) == pytest.approx(
        float((weights * dictionary.adjoint(probe)).sum()), 1e-4
    )


def test_a_rolling_camera_gets_kernels_that_differ_and_beat_the_central_one():
    sharp = photograph("astronaut", grey=True, size=400)
    moments = np.linspace(-1, 1, 24)
    y = along_path(sharp, np.stack([6 * moments**2 - 2, 6 * moments, 0.028 * moments], 1))
    y += 0.004 * torch.randn_like(y)
    shares = []
    result = imaging.deblur(y, gamma=1, callback=shares.append)
    assert min(result.blur.kernels.shape[:2]) >= 3
    central = imaging.deblur(y, result.kernel).image
    assert aligned_psnr(result.image, sharp) > max(aligned_psnr(one, sharp) for one in (y, central)) + 1.5
    assert (len(shares) > 20, shares[-1]) == (True, 1)
    assert shares == pytest.approx(sorted(shares))


@pytest.mark.parametrize(
    ("leads", "expected"), [([-6], [(1, -6)]), ([-2, 0], [(1, -1), (2.2, -1)]), ([6, -2], [(1, 2), (2.2, 2)])]
)
def test_a_roll_is_fitted_under_the_other_curve_unless_the_first_is_clearly_right(monkeypatch, leads, expected):
    picture, odds = torch.rand(1, 64, 64), iter(leads)
    monkeypatch.setattr(_candidates, "rolling_kernels", lambda *_: torch.ones(2, 2, 3, 3) / 9)
    monkeypatch.setattr(_candidates, "curve_lead", lambda *_: next(odds))
    searches = [(Pyramid(picture, gamma), None, None) for gamma in (1, 2.2)]
    assert [(one.gamma, one.curve_lead) for one in _candidates._rolls(picture, searches, 9, "cpu")] == expected


def layered(kernel):
    """A blurred motorcycle in an oval, before a sharp astronaut."""
    subject, ground = (photograph(name, size=288) for name in ("motorcycle", "astronaut"))
    down, across = torch.arange(288)[:, None] - 144, torch.arange(288) - 144
    inside = (torch.hypot(down / 95, across / 115) < 1).float()
    cover = imaging.blur(inside, kernel)
    y = imaging.blur(inside * subject, kernel) + (1 - cover) * ground + 0.004 * torch.randn(3, 288, 288)
    return y.clamp(0, 1), torch.lerp(ground, subject, inside), cover


def test_a_moving_subject_is_restored_and_its_ground_is_kept():
    y, sharp, cover = layered(kernels.motion(13, 60))
    result = imaging.deblur(y)
    core, still = cover > 0.99, cover < 0.01
    assert imaging.psnr(result.image[:, core], sharp[:, core]) > imaging.psnr(y[:, core], sharp[:, core]) + 2
    assert imaging.psnr(result.image[:, still], sharp[:, still]) > 35
    assert torch.equal(imaging.deblur(y, result.blur).image, result.image)


def test_a_shallow_focus_is_taken_as_meant():
    y = layered(kernels.disk(4))[0]
    assert torch.equal(imaging.deblur(y).image, y)


def test_a_slight_softness_is_taken_out_only_by_force():
    sharp = photograph("coffee", zoom=0.5)
    y = degraded(sharp, kernels.gaussian(0.7), 0.003, "open")
    assert imaging.deblur(y).outcome == "unchanged"
    assert imaging.psnr(imaging.deblur(y, force=True).image, sharp) > imaging.psnr(y, sharp) + 2


def test_the_spectrum_shows_a_smooth_path_in_a_scene_without_edges():
    kernel = torch.zeros(21, 21)
    kernel[4, 4:17] = kernel[4:12, 16] = 1
    scene = imaging.blur(torch.randn(256, 256), kernels.gaussian(0.6))
    path = best_path(Cepstrum(imaging.blur(scene, kernel / kernel.sum())))
    assert (
        min(mismatch(one, kernel)[0] for one in (path, path.flip(0, 1))) < 0.5 * mismatch(torch.ones(1, 1), kernel)[0]
    )


def test_the_spectrum_of_a_varying_blur_is_best_explained_by_all_its_kernels():
    parts = torch.stack([resized(kernels.motion(15, angle), 21) for angle in (0, 90)])
    cepstrum = Cepstrum(torch.cat([imaging.blur(torch.randn(256, 128), part) for part in parts], 1))
    assert cepstrum.left_by(parts) < min(cepstrum.left_by(one) for one in (*parts, parts.mean(0))) - 0.2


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
    assert "longer than the kernel size; try a size of" in failed.reason
    assert torch.equal(failed.image, y)
    assert not torch.equal(forced.image, y)


def test_moving_print_is_read_from_its_spectrum():
    sharp = photograph("page")[:, :128, :256]
    y = degraded(sharp, kernels.motion(14, 20), 0.005, "open")
    assert aligned_psnr(imaging.deblur(y).image, sharp) > aligned_psnr(y, sharp) + 5


def test_several_lamps_give_their_streak_but_one_does_not():
    kernel, night = torch.zeros(21, 21), torch.full((1, 160, 160), 0.02)
    kernel[7, 2:17] = kernel[7:15, 16] = 1 / 22
    kernel[7, 16] *= 1.05
    one, many = night.clone(), night.clone()
    one[:, 80, 80] = many[:, 30::50, 30::50] = 20
    found = [shared_streaks(Pyramid(imaging.blur(scene, kernel), 1.0)) for scene in (one, many)]
    assert found[0][0].twins == pytest.approx(0, abs=0.01)
    assert found[1][0].twins == pytest.approx(8, abs=0.1)
    assert mismatch(found[1][0].kernel, kernel)[0] < 0.1
