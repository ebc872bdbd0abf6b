"""A user's denoiser as the prior."""

import pytest
import torch
from skimage import data, restoration

from torchvip import imaging

SHARP = torch.tensor(data.astronaut()[60:156, 180:276] / 255, dtype=torch.float32).permute(2, 0, 1)
KERNEL = imaging.kernels.motion(9, 20)


def total_variation(x, sigma):
    return torch.tensor(restoration.denoise_tv_chambolle(x[0].numpy(), 0.7 * sigma, channel_axis=0))[None]


@pytest.mark.parametrize("boundary", ["open", "periodic"])
@pytest.mark.parametrize("noise", [0.005, 0.05])
def test_a_total_variation_denoiser_comes_near_that_prior(noise, boundary):
    blurred = imaging.degrade(SHARP, KERNEL, noise=noise, boundary=boundary)
    own, built_in = (imaging.deblur(blurred, KERNEL, prior=one, boundary=boundary) for one in (total_variation, "tv"))
    assert own.converged
    assert imaging.psnr(own.image, SHARP) > imaging.psnr(built_in.image, SHARP) - 3  # which couples the colours
    assert imaging.psnr(own.image, SHARP) > imaging.psnr(blurred, SHARP) + 3


def test_it_is_called_with_a_batch_of_one_and_a_sigma_that_falls_to_the_noise():
    calls = []
    imaging.deblur(SHARP[0], KERNEL, noise=0.02, prior=lambda x, sigma: calls.append((x.shape[:2], sigma)) or x)
    shapes, sigmas = zip(*calls, strict=True)
    assert set(shapes) == {(1, 1)}
    assert list(sigmas) == sorted(sigmas, reverse=True)
    assert (sigmas[0], sigmas[-1]) == pytest.approx((49 / 255, 0.02))


@pytest.mark.parametrize(
    ("prior", "options", "message"),
    [
        (lambda x, sigma: x[0], {}, "input's shape"),
        (lambda x, sigma: x.numpy(), {}, "not ndarray"),
        (lambda x, sigma: x / 0, {}, "NaN or infinite"),
        (total_variation, {"differentiable": True}, "no denoiser"),
        (torch.nn.Identity, {}, "a name, or a denoiser"),
    ],
)
def test_what_is_no_denoiser_is_named(prior, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        imaging.deblur(SHARP, KERNEL, prior=prior, **options)
