"""Photon counts: `deblur_volume`, and the Poisson prior of `deblur`."""

import itertools

import numpy as np
import pytest
import torch
from _benchmarks.stacks import OFFSET, READ_NOISE, SPECIMENS, accelerated_richardson_lucy, recorded, widefield_psf
from scipy import ndimage, signal, special

from torchvip import imaging
from torchvip.imaging._volume._camera import Camera, measured_camera
from torchvip.imaging._volume._convolution import Convolution
from torchvip.imaging._volume._model import Likelihood, PhotonModel
from torchvip.imaging._volume._roughness import Roughness

PSF = widefield_psf(9, 11)


def error(image, truth):
    return 10 * np.log10(np.mean((image - truth) ** 2))


def test_it_leads_accelerated_richardson_lucy_at_its_best_count_and_keeps_the_flux():
    leads = []
    for kind in SPECIMENS:
        counts, truth = recorded(kind, (16, 40, 40), PSF, 2000)
        peers = itertools.islice(accelerated_richardson_lucy(counts - OFFSET, PSF), 60)
        result = imaging.deblur_volume(counts, PSF)
        assert (result.converged, result.excluded) == (True, {})
        assert (result.image - OFFSET).sum() == pytest.approx((truth - OFFSET).sum(), rel=0.1)
        leads.append(min(error(peer + OFFSET, truth) for peer in peers) - error(result.image, truth))
    assert (np.mean(leads) > 0, min(leads) > -2) == (True, True), leads


@pytest.mark.parametrize("shape", [(3, 5, 5), (4, 6, 3)])
def test_the_blur_is_scipys_convolution(shape):
    psf, scene = torch.rand(shape, dtype=torch.float64), torch.rand(6, 10, 12, dtype=torch.float64)
    blur = Convolution(psf, scene.shape)
    frame = tuple(slice(reach // 2, reach // 2 + side) for reach, side in zip(shape, scene.shape, strict=True))
    canvas = torch.nn.functional.pad(blur.widened(scene), (0, 0, 0, 0, 0, blur.shape[0] - 6))
    np.testing.assert_allclose(blur(canvas)[blur.frame], signal.convolve(scene, psf)[frame], atol=1e-9)


def test_the_operator_is_autograds_gradient_of_the_quotient():
    blur = Convolution(torch.rand(3, 5, 5, dtype=torch.float64) / 40, (6, 10, 12))
    v, reference, scale = 0.5 + torch.rand(3, *blur.shape, dtype=torch.float64)
    y = torch.rand(6, *blur.shape[1:], dtype=torch.float64)
    is_measured = (torch.rand_like(y) < 0.8).double()
    weights = [torch.rand_like(v.diff(dim=axis)) for axis in range(3)]
    gain, r = 0.1, 0.3
    likelihood = Likelihood(Camera(0.0, gain * r, gain), y, is_measured, torch.zeros(0, dtype=torch.long))
    response = torch.fft.fftn(torch.fft.irfftn(blur._response, s=blur.shape))

    def parts(u):
        light = torch.fft.ifftn(torch.fft.fftn(u**2) * response).real[:6]
        misfit = (is_measured * (light - (y + r) * (light + r).log())).sum() / gain
        prior = sum((weight * u.diff(dim=axis) ** 2).sum() for axis, weight in enumerate(weights))
        return misfit + prior, 1 + (is_measured * light).sum() / is_measured.sum()

    got = PhotonModel(blur, likelihood, Roughness(weights), scale, reference)(v)
    numerator, denominator = parts(v.requires_grad_() * scale)
    (wanted,) = torch.autograd.grad((numerator - parts(reference * scale)[0]) / denominator, v)
    torch.testing.assert_close(got, wanted)


@pytest.mark.parametrize("kind", ["blank", "zero", "hot", "saturated"])
def test_samples_that_are_no_measurements_are_counted_and_spoil_nothing(kind):
    counts, truth = recorded("filaments", (16, 40, 40), PSF, 3000)
    z, _, x = np.indices(counts.shape)
    scattered = np.random.default_rng(0).random(counts.shape) < 5e-4
    top = np.quantile(counts, 0.998)
    is_bad, value = {
        "blank": (scattered, np.nan),
        "zero": (x < z // 2, 0),
        "hot": (scattered, 20_000),
        "saturated": (counts >= top, top),
    }[kind]
    result = imaging.deblur_volume(np.where(is_bad, value, counts).astype(np.float32), PSF)
    assert result.excluded == {kind: is_bad.sum()}
    clean = imaging.deblur_volume(counts, PSF).image
    assert error(result.image[~is_bad], truth[~is_bad]) < error(clean[~is_bad], truth[~is_bad]) + 2
    if kind in ("blank", "zero"):
        np.testing.assert_array_equal(result.image[is_bad], value)


def test_a_line_of_single_voxels_comes_back_thin():
    truth = np.zeros((16, 40, 40))
    truth[8, 20, 5:35] = 3000
    counts = np.random.default_rng(0).poisson(signal.fftconvolve(truth, PSF, "same").clip(0))
    assert imaging.deblur_volume(counts, PSF).image[8, 20].sum() > 0.6 * truth.sum()


def test_faint_stars_keep_their_flux_beside_a_bright_one():
    places = [(20, 20), (20, 60), (60, 20), (60, 60)]
    fluxes = [5e3, 1e4, 5e4, 2e6]
    sky = np.zeros((80, 80))
    sky[tuple(zip(*places, strict=True))] = fluxes
    kernel = imaging.kernels.gaussian(1.8).numpy()
    frame = np.random.default_rng(0).poisson(ndimage.convolve(sky, kernel) + 200).astype(np.float32)
    light = imaging.deblur(frame, kernel, prior="poisson").image - 200
    assert [light[y - 6 : y + 7, x - 6 : x + 7].sum() for y, x in places] == pytest.approx(fluxes, rel=0.15)
    assert light[60, 60] > 3 * frame[60, 60]


def test_the_widefield_psf_is_airys_in_focus_and_a_sinc_along_the_axis():
    aperture, k = 0.1, 2 * np.pi / 0.5
    psf = imaging.kernels.widefield(aperture, 0.5, 1.0, (10, 0.5, 0.5), shape=(31, 31, 31)).numpy()
    psf /= psf[15, 15, 15]
    steps = np.arange(1, 16)
    radii = k * aperture * 0.5 * steps
    np.testing.assert_allclose(psf[15, 15, 16:], (2 * special.j1(radii) / radii) ** 2, atol=1e-5)
    np.testing.assert_allclose(psf[16:, 15, 15], np.sinc(k * aperture**2 * 10 * steps / 4 / np.pi) ** 2, atol=3e-3)


def test_deblur_names_an_array_of_planes():
    with pytest.raises(ValueError, match="deblur_volume"):
        imaging.deblur(np.zeros((8, 64, 64)), imaging.kernels.gaussian(1))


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
