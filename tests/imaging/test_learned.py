"""The learned prior, and its training."""

import json

import numpy as np
import pytest
import torch
import train_blind
import train_prior
from _benchmarks.photos import degraded, photograph, shake
from _training import edges, motion, refinement, tone
from _training.prior_batches import _as_measured
from _training.scenes import contrast_of
from helpers import ROOT, close, save
from skimage import restoration

from torchvip import imaging
from torchvip.imaging import kernels
from torchvip.imaging._model import measured
from torchvip.imaging._priors import Network

SHARP, KERNEL = photograph("astronaut", zoom=0.4)[:, 8:104, 40:136], shake(3, 11)
BLURRED = degraded(SHARP, KERNEL, 0.01, "open")


def score(blurred, kernel=KERNEL, sharp=SHARP, **options):
    return imaging.psnr(imaging.deblur(blurred, kernel, **options).image, sharp)


@pytest.mark.parametrize("boundary", ["open", "periodic"])
@pytest.mark.parametrize("noise", [0.005, 0.1])
def test_it_beats_the_adaptive_prior_and_is_level_with_it_in_heavy_noise(boundary, noise):
    y = degraded(SHARP, KERNEL, noise, boundary)
    assert score(y, boundary=boundary) > score(y, boundary=boundary, prior="adaptive") + (0.3 if noise < 0.05 else -0.1)


def test_every_method_solves_the_same_inequality():
    default, named = (imaging.deblur(BLURRED, KERNEL, method=name, history=True) for name in ("auto", "accelerated"))
    assert imaging.psnr(default.image, named.image) > 55
    assert named.iterations > default.iterations == len(default.history) - 1


def test_scale_and_offset_do_not_matter():
    inner = 0.3 + 0.4 * BLURRED
    moved = imaging.deblur(0.5 + inner / 50, KERNEL).image
    close(50 * (moved - 0.5), imaging.deblur(inner, KERNEL).image, 5e-3)


def test_noise_that_nearly_reaches_white_is_not_taken_for_clipping():
    bright = BLURRED + (0.999 - BLURRED.max())
    close(imaging.deblur(bright, KERNEL).image, imaging.deblur(bright + 0.0011, KERNEL).image, 5e-3)


@pytest.mark.parametrize(("level", "noise"), [(0, 0), (0.13, 0), (1, 0), (0.5, 0.05)])
def test_it_invents_nothing(level, noise):
    restored = imaging.deblur(level + noise * torch.randn(3, 70, 83), kernels.gaussian(2)).image
    assert (restored - level).abs().max() <= 1e-3 + noise / 2


def test_stuck_pixels_cost_little_under_a_wide_blur():
    kernel = kernels.gaussian(1.5)
    flawed = (clean := degraded(SHARP, kernel, 0.01, "open")).clone()
    flawed[:, 10::20, 7::30], flawed[1, 15::20, 20::30] = 1, 0
    assert score(flawed, kernel) > score(clean, kernel) - 0.3


def test_strength_smooths():
    weak, strong = (imaging.deblur(BLURRED, KERNEL, strength=s).image.diff().abs().mean() for s in (0.5, 8))
    assert strong < 0.95 * weak


def test_it_leaves_the_callers_random_numbers_alone_and_ships_plain_small_arrays():
    state, path = torch.get_rng_state(), ROOT / "torchvip/imaging/_priors/weights.npz"
    imaging.deblur(BLURRED.double(), KERNEL)
    assert torch.equal(state, torch.get_rng_state())
    assert path.stat().st_size < 3e6
    assert set(np.load(path, allow_pickle=False)) == set(Network().state_dict())


def test_an_interrupted_training_run_ends_with_the_same_weights(tmp_path, monkeypatch):
    for name in ("coffee", "chelsea"):
        save(tmp_path / f"{name}.png", photograph(name, size=140))
    monkeypatch.setattr(train_prior, "VALIDATION_BATCHES", 1)
    flags = [str(tmp_path), "--steps", "2", "--save-every", "1", "--out"]
    run = lambda out: train_prior.main([*flags, str(tmp_path / out)])
    run("whole")
    with monkeypatch.context() as patch:
        patch.setattr(train_prior, "validation_psnr", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            run("parts")
    halfway = dict(np.load(tmp_path / "parts/weights.npz"))
    run("parts")
    whole, parts = (np.load(tmp_path / out / "weights.npz") for out in ("whole", "parts"))
    assert all(np.array_equal(whole[name], parts[name]) for name in whole)
    assert not np.array_equal(halfway["tail.weight"], whole["tail.weight"])


@pytest.mark.parametrize("noise", [0.01, 0.1])
def test_training_tells_the_network_the_contrast_that_deblur_would(noise):
    sharp, kernel = photograph("astronaut", size=256), kernels.gaussian(1.5)
    found = measured(degraded(sharp, kernel, noise, "periodic"), kernel, None, None, False, True).detail.contrast
    scene = sharp.permute(1, 2, 0).numpy()
    assert _as_measured(3**0.5 * contrast_of(scene), scene, kernel.numpy(), noise) == pytest.approx(found, rel=0.1)


@pytest.mark.parametrize(("width", "photons"), [(1, 30), (1, 300), (1.7, 300)])
def test_counted_photons_do_as_well_as_with_richardson_lucy(width, photons):
    sharp, kernel = torch.zeros(96, 96), kernels.gaussian(1.4)
    sharp[8:90:16, 8:90:16] = torch.rand(6, 6) + 0.3
    sharp = imaging.blur(sharp, kernels.gaussian(width)) * 4 * width**2
    counts = torch.poisson(photons * imaging.blur(sharp, kernel).relu()) / photons
    peer = torch.from_numpy(restoration.richardson_lucy(counts.numpy(), kernel.numpy(), 10))
    assert imaging.psnr(4 * imaging.deblur(counts / 4, kernel).image, sharp) > imaging.psnr(peer, sharp) - 0.5


def test_tiles_match_the_whole():
    sharp = photograph("camera", zoom=0.6)[:, :160]
    y = degraded(sharp, kernels.gaussian(1.5), 0.02, "open")
    whole, tiled = (imaging.deblur(y, kernels.gaussian(1.5), tile=side).image for side in (None, 128))
    assert imaging.psnr(whole, sharp) == pytest.approx(imaging.psnr(tiled, sharp), abs=0.05)
    assert 45 < imaging.psnr(whole, tiled) < np.inf


def test_the_blind_networks_train_one_after_another_into_weights_like_the_shipped_ones(tmp_path, monkeypatch):
    for name in ("coffee", "chelsea"):
        save(tmp_path / f"{name}.png", photograph(name, size=290))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(edges, "VALIDATION_SEARCHES", 1)
    monkeypatch.setattr(motion, "VALIDATION_EXAMPLES", 1)
    monkeypatch.setattr(tone, "VALIDATION_PAIRS", 1)
    monkeypatch.setattr(refinement, "VALIDATION_EXAMPLES", 1)
    monkeypatch.setattr(refinement, "REDUCED_SHARE", 0)
    for network in train_blind.NETWORKS:
        train_blind.main([".", network, "--steps", "1", "--examples", "1"])
        new = np.load(f"results/blind/{network}/weights.npz")
        shipped = np.load(next((ROOT / "torchvip").rglob(f"{network}.npz")))
        assert {name: new[name].shape for name in new} == {name: shipped[name].shape for name in shipped}
        assert all(new[name].any() for name in new if name.endswith("tail.weight"))
        record = json.loads((tmp_path / f"results/blind/{network}/run.json").read_text())
        assert (record["training_pictures"], record["validation_pictures"]) == (["coffee.png"], ["chelsea.png"])
    with pytest.raises(SystemExit):
        train_blind.main([".", "tone", "--out", "results/blind/edges"])


def test_a_long_kernel_is_not_trusted_as_far_as_a_clean_picture_suggests():
    sharp, kernel = photograph("camera", zoom=0.4), shake(4, 47)
    y = degraded(sharp, kernel, 0.001, "open")
    rough = kernel * torch.rand_like(kernel)
    assert score(y, rough, sharp) > score(y, rough, sharp, noise=0.001) + 1
