"""`deblur_volume`."""

import numpy as np
import pytest
import torch
from _benchmarks.stacks import OFFSET, READ_NOISE, recorded, widefield_psf
from scipy import signal
from skimage import restoration

from torchvip import imaging
from torchvip.imaging._volume._camera import measured_camera
from torchvip.imaging._volume._model import Convolution, VolumeNumerator

PSF = widefield_psf(9, 11)


def error(image, truth):
    return 10 * np.log10(np.mean((image - truth) ** 2))


@pytest.mark.parametrize("kind", ["spots", "filaments", "shells", "tissue"])
def test_it_beats_richardson_lucy_at_its_best_count(kind):
    counts, truth = recorded(kind, (16, 40, 40), PSF, 2000)
    padded = np.pad((counts - OFFSET).clip(1e-3), 6, "reflect")
    peers = (restoration.richardson_lucy(padded, PSF, rounds, clip=False)[6:-6, 6:-6, 6:-6] for rounds in (10, 30, 100))
    result = imaging.deblur_volume(counts, PSF)
    assert result.converged
    assert error(result.image, truth) < min(error(peer + OFFSET, truth) for peer in peers) - 1


@pytest.mark.parametrize("shape", [(3, 5, 5), (4, 6, 3)])
def test_the_blur_is_scipys_convolution_and_the_gradient_is_autograds(shape):
    psf, scene = torch.rand(shape, dtype=torch.float64), torch.rand(6, 10, 12, dtype=torch.float64)
    blur = Convolution(psf, scene.shape)
    frame = tuple(slice(reach // 2, reach // 2 + side) for reach, side in zip(shape, scene.shape, strict=True))
    np.testing.assert_allclose(
        blur(torch.nn.functional.pad(blur.widened(scene), (0, 0, 0, 0, 0, blur.shape[0] - 6)))[blur.frame],
        signal.convolve(scene, psf)[frame],
        atol=1e-9,
    )
    w, stiffness = torch.rand(2, *blur.shape, dtype=torch.float64)
    y, precision = torch.rand(2, 6, *blur.shape[1:], dtype=torch.float64)
    kernel = torch.fft.irfftn(blur._response, s=blur.shape)
    numerator = VolumeNumerator(blur, y, precision, stiffness, (0.3, 1, 1))
    value, gradient = numerator(w)
    w.requires_grad_()
    plain = (precision * (torch.fft.ifftn(torch.fft.fftn(w) * torch.fft.fftn(kernel)).real[:6] - y) ** 2).sum() / 2
    for axis, factor in enumerate((0.3, 1, 1)):
        plain += (stiffness.narrow(axis, 0, w.shape[axis] - 1) * (factor * w.diff(dim=axis)) ** 2).sum() / 2
    torch.testing.assert_close((value, gradient), (plain.detach(), torch.autograd.grad(plain, w)[0]))


def test_the_cameras_offset_gain_and_read_noise_are_found():
    truth = torch.zeros(16, 64, 64)
    truth[:, :, 32:] = torch.linspace(0, 20, 32) ** 2
    counts = 3 * (torch.poisson(truth) + READ_NOISE * torch.randn_like(truth)) + 500
    camera = measured_camera(counts, None, None)
    assert camera.offset == pytest.approx(500, abs=8)
    assert (camera.gain, camera.deviation(0)) == pytest.approx((3, 3 * READ_NOISE), rel=0.2)


def test_units_and_tiles_do_not_matter_and_progress_is_told():
    counts, truth = recorded("filaments", (12, 64, 64), PSF, 1000)
    shares = []
    whole = imaging.deblur_volume(counts.round().astype(np.uint16), PSF).image
    tiled = imaging.deblur_volume(torch.from_numpy(counts) * 1e-6, PSF, tile=32, callback=shares.append).image
    assert whole.dtype == np.float32
    assert error(tiled.numpy() * 1e6, truth) == pytest.approx(error(whole, truth), abs=0.5)
    assert (shares, shares[-1]) == (sorted(shares), 1)


def test_far_planes_are_smoothed_into_each_other_less():
    layers = np.tile(np.array([100.0, 110.0])[:, None, None], (6, 16, 16))
    contrasts = [
        np.diff(
            imaging.deblur_volume(layers, np.ones((1, 1, 1)), noise=40, offset=0, strength=30, spacing=(z, 1, 1)).image,
            axis=0,
        ).std()
        for z in (1, 10)
    ]
    assert contrasts[1] > 2 * contrasts[0]


@pytest.mark.parametrize("level", [0.0, 7.0])
@pytest.mark.parametrize("shape", [(5, 12, 12), (1, 3, 2)])
def test_an_even_stack_stays(level, shape):
    np.testing.assert_allclose(imaging.deblur_volume(np.full(shape, level), PSF).image, level, atol=1e-3)


@pytest.mark.parametrize(
    ("volume", "psf", "options", "message"),
    [
        (np.ones((2, 4, 8, 8)), PSF, {}, "one by one"),
        (np.ones((4, 8, 8)), PSF[0], {}, "a flat one"),
        (np.ones((4, 8, 8)), 0 * PSF, {}, "all zero"),
        (np.full((4, 8, 8), np.nan), PSF, {}, "NaN"),
        (np.ones((4, 8, 8)), PSF, {"spacing": (1, 1)}, "three numbers"),
        (np.ones((4, 8, 8)), PSF, {"spacing": (1, 0, 1)}, "spacing"),
    ],
)
def test_bad_input_is_refused_with_its_cause(volume, psf, options, message):
    with pytest.raises(ValueError, match=message):
        imaging.deblur_volume(volume, psf, **options)
