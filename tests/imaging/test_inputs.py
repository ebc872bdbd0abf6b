"""What `deblur` takes: arrays, a kernel for each picture, a varying blur, and tensors that need gradients."""

import numpy as np
import pytest
import torch
from _benchmarks.photos import degraded, photograph
from skimage import util

from torchvip import imaging
from torchvip.imaging import VaryingBlur, kernels

SHARP = photograph("astronaut", zoom=0.25)[:, 8:56, 32:96]
KERNEL = kernels.motion(7, 30)
BLURRED = degraded(SHARP, KERNEL, 0.005, "open").clamp(0, 1)
ARRAY = BLURRED.permute(1, 2, 0).numpy()


@pytest.mark.parametrize(
    "convert", [util.img_as_ubyte, util.img_as_uint, util.img_as_int, util.img_as_float64, lambda a: a.astype(">f4")]
)
@pytest.mark.parametrize("view", [np.s_[...], np.s_[..., ::-1], np.s_[..., 0], np.s_[..., :1], np.s_[None]])
def test_an_array_comes_back_in_its_form(convert, view):
    array = convert(ARRAY)[view]
    array.flags.writeable = False
    result = imaging.deblur(array, KERNEL.numpy(), prior="quadratic").image
    assert (type(result), result.dtype, result.shape) == (np.ndarray, array.dtype, array.shape)
    sharp = SHARP.permute(1, 2, 0).numpy()[view]
    assert np.std(util.img_as_float64(result) - sharp) < 0.7 * np.std(ARRAY[view] - sharp)


def test_an_arrays_alpha_is_kept_and_its_mask_is_used():
    colours = util.img_as_ubyte(ARRAY)
    alpha = np.arange(48 * 64, dtype=np.uint8).reshape(48, 64)
    mask = alpha != 7
    spoilt = np.dstack([colours * mask[..., None], alpha])
    result = imaging.deblur(spoilt, KERNEL, mask=mask, prior="tv").image
    np.testing.assert_array_equal(result[..., 3], alpha)
    np.testing.assert_array_equal(result[..., :3], imaging.deblur(colours, KERNEL, mask=mask, prior="tv").image)


@pytest.mark.parametrize("form", [torch.stack, lambda each: torch.stack(each)[:, None], list])
def test_each_picture_of_a_batch_may_have_its_own_kernel(form):
    each = [kernels.motion(7, 45), kernels.motion(7, 135)]
    pictures = torch.stack([degraded(SHARP, kernel, 0.005, "open") for kernel in each])
    result = imaging.deblur(pictures, form(each), prior="quadratic")
    for image, picture, kernel in zip(result.image, pictures, each, strict=True):
        assert torch.equal(image, imaging.deblur(picture, kernel, prior="quadratic").image)
    torch.testing.assert_close(result.kernel, torch.stack(each))


def test_a_grid_of_kernels_restores_each_part_with_its_own_and_leaves_no_seam():
    sharp = photograph("camera", zoom=0.5)[:, 30:126, 30:222]
    left, right = kernels.motion(9, 0), kernels.motion(9, 90)
    y = torch.cat([degraded(sharp, left, 0.005, "open")[..., :96], degraded(sharp, right, 0.005, "open")[..., 96:]], 2)
    image = imaging.deblur(y, VaryingBlur(torch.stack([left, left, right, right])[None], (96, 192))).image
    for part in (np.s_[..., :64], np.s_[..., 128:]):
        assert imaging.psnr(image[part], sharp[part]) > imaging.psnr(y[part], sharp[part]) + 3
    y = degraded(sharp, left, 0.005, "open")
    even = imaging.deblur(y, VaryingBlur(left.expand(2, 3, -1, -1), (96, 192))).image
    assert imaging.psnr(even, sharp) > imaging.psnr(imaging.deblur(y, left).image, sharp) - 0.3


@pytest.mark.parametrize("prior", ["quadratic", "tv", "learned"])
def test_derivatives_agree_with_differences(prior):
    inputs = [BLURRED[1, :32, :32].double().requires_grad_(), (KERNEL.double() + 0.002).requires_grad_()]

    def loss(y, kernel):
        image = imaging.deblur(y, kernel, noise=0.01, gamma=1, prior=prior, differentiable=True).image
        return (image - SHARP[1, :32, :32]).square().sum()

    for i, slope in enumerate(torch.autograd.grad(loss(*inputs), inputs)):
        step = 1e-5 * slope / slope.norm()
        ahead, behind = (
            loss(*(v.detach() + sign * step if i == j else v.detach() for j, v in enumerate(inputs)))
            for sign in (1, -1)
        )
        assert float(ahead - behind) / 2 == pytest.approx(float((slope * step).sum()), rel=0.01)


def test_a_batch_has_gradients_only_if_asked():
    pictures = BLURRED[None, :, :24, :24].repeat(2, 1, 1, 1).requires_grad_()
    assert not imaging.deblur(pictures, KERNEL).image.requires_grad
    imaging.deblur(pictures, KERNEL, differentiable=True).image[0].sum().backward()
    assert pictures.grad[0].mean() == pytest.approx(1, abs=0.2)
    assert not pictures.grad[1].any()


@pytest.mark.parametrize(
    ("picture", "kernel", "options", "message"),
    [
        (torch.from_numpy(ARRAY), KERNEL, {}, "channels last"),
        (torch.from_numpy(ARRAY)[None], None, {}, "channels last"),
        (BLURRED.numpy(), KERNEL, {}, "channels first"),
        (255 * ARRAY, KERNEL, {}, "divide by its range"),
        (np.full((9, 9), -1), KERNEL, {}, "negative whole numbers"),
        (BLURRED[None], torch.stack([KERNEL] * 2), {}, "2 kernels for 1 pictures"),
        (BLURRED, None, {"differentiable": True}, "known kernel"),
        (BLURRED, KERNEL, {"differentiable": True, "prior": "adaptive"}, "not 'adaptive'"),
        (BLURRED, VaryingBlur(KERNEL[None, None], (50, 60)), {}, "belongs to a picture of 60 x 50"),
    ],
)
def test_bad_input_is_refused_with_its_cause(picture, kernel, options, message):
    with pytest.raises(ValueError, match=message):
        imaging.deblur(picture, kernel, **options)
