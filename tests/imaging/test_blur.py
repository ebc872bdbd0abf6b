"""Kernels, convolution and the quality measures, against SciPy and scikit-image."""

import numpy as np
import pytest
import torch
from helpers import close, randn
from scipy import ndimage
from skimage import metrics

from torchvip import imaging
from torchvip.imaging import kernels
from torchvip.imaging._blur import filtered, transfer_function

SHAPES = [((16, 20), (5, 3)), ((15, 21), (4, 6)), ((9, 8), (9, 8)), ((1, 7), (1, 2))]


@pytest.mark.parametrize(("shape", "reach"), SHAPES)
@pytest.mark.parametrize(("boundary", "mode"), [("open", "reflect"), ("periodic", "wrap")])
def test_blur_is_scipys_convolution(shape, reach, boundary, mode):
    image, kernel = randn(*shape), randn(*reach).abs()
    close(imaging.blur(image, 7 * kernel, boundary=boundary), ndimage.convolve(image, kernel / kernel.sum(), mode=mode))


@pytest.mark.parametrize(("shape", "reach"), SHAPES)
def test_the_adjoint_is_exact(shape, reach):
    x, y, response = randn(*shape), randn(*shape), transfer_function(randn(*reach), shape)
    close((filtered(x, response) * y).sum(), (x * filtered(y, response.conj())).sum(), 1e-11)


def test_the_gaussian_is_scipys():
    image = randn(30, 31)
    close(imaging.blur(image, kernels.gaussian(1.5, dtype=torch.float64)), ndimage.gaussian_filter(image, 1.5))


@pytest.mark.parametrize(
    ("kernel", "variances"),
    [
        (kernels.gaussian(2), (4, 4)),
        (kernels.box(5), (2, 2)),
        (kernels.disk(10), (25 + 1 / 8,) * 2),  # r^2 / 4, and the soft rim
        (kernels.motion(21), (0, (21**2 - 1) / 12)),
        (kernels.motion(21, 90), ((21**2 - 1) / 12, 0)),
    ],
)
@pytest.mark.on_host
def test_kernels_have_their_shapes_moments(kernel, variances):
    close(kernel.sum(), 1, 1e-6)
    close(kernel, kernel.flip(0, 1), 1e-7)
    squares = (torch.arange(len(kernel)) - len(kernel) // 2).float().square()
    close(torch.stack([kernel.sum(1) @ squares, kernel.sum(0) @ squares]), variances, 0.1)


def test_a_positive_angle_rises_to_the_right():
    kernel = kernels.motion(9, 45)
    assert kernel[1, -2] > 0 == kernel[1, 1]


@pytest.mark.on_host
def test_noise_has_its_deviation_and_follows_the_seed():
    one, two = (
        imaging.degrade(torch.zeros(200, 200), [[1]], noise=0.1, generator=torch.Generator().manual_seed(3))
        for _ in range(2)
    )
    assert torch.equal(one, two)
    assert one.std() == pytest.approx(0.1, rel=0.02)


@pytest.mark.parametrize("shape", [(40, 33), (3, 20, 24), (300, 9)])
def test_measures_are_scikit_images(shape):
    a = torch.rand(shape, dtype=torch.float64)
    b = (a + 0.1 * randn(*shape)).clamp(0, 1)
    x, y, axis = a.numpy(), b.numpy(), 0 if len(shape) == 3 else None
    assert imaging.psnr(b, a) == pytest.approx(metrics.peak_signal_noise_ratio(x, y, data_range=1))
    assert imaging.ssim(b, a) == pytest.approx(metrics.structural_similarity(x, y, data_range=1, channel_axis=axis))
    assert imaging.snr(b, a) == pytest.approx(-20 * np.log10(metrics.normalized_root_mse(x, y)))


@pytest.mark.parametrize("measure", [imaging.psnr, imaging.snr, imaging.ssim])
def test_a_batch_gets_one_score_per_picture(measure):
    a, b = torch.rand(2, 2, 3, 12, 12, dtype=torch.float64)
    close(measure(a, b), [measure(*pair) for pair in zip(a, b, strict=True)])
    with pytest.raises(ValueError, match="differ in shape"):
        measure(a, b[0])
