"""`deblur` with a known kernel."""

import math

import pytest
import torch
from _benchmarks.photos import degraded, photograph, shake
from helpers import close, randn
from scipy import optimize
from skimage import restoration

import torchvip as vip
from torchvip import imaging
from torchvip.imaging import kernels
from torchvip.imaging._model import FractionalModel, Misfit, numerator_of
from torchvip.imaging._priors._adaptive import Adaptive, AdaptiveWeights
from torchvip.imaging._priors._smoothness import Smoothness
from torchvip.imaging._solves import _tiled

PRIORS = ["quadratic", "tv", "adaptive"]
GREY, COLOUR = photograph("camera", zoom=0.25)[0], photograph("astronaut", zoom=0.2)
GAUSSIAN = kernels.gaussian(1.5)


def objective(y, kernel, weight, smoothing, constant):
    """The model as the manual states it, for autograd. The scene has the frame in its top left corner."""

    def f(w):
        misfit = imaging.blur(w, kernel, boundary="periodic")[:, : y.shape[1], : y.shape[2]] - y
        squares = (w.diff(dim=1, append=w[:, -1:]) ** 2 + w.diff(dim=2, append=w[..., -1:]) ** 2).sum(0)
        prior = squares.sum() / 2 if smoothing is None else (squares + smoothing**2).sqrt().sum()
        return (misfit.square().sum() / 2 + weight * prior + constant) / (1 + w.mean())

    return f


@pytest.mark.parametrize("boundary", ["open", "periodic"])
@pytest.mark.parametrize("smoothing", [None, 0.05])
@pytest.mark.parametrize("shape", [(1, 12, 13), (3, 11, 16)])
def test_f_is_the_gradient_of_the_fraction(boundary, smoothing, shape):
    y, kernel = randn(*shape), randn(4, 3).abs()
    misfit = Misfit(y, kernel / kernel.sum(), boundary, None)
    reference, w = torch.rand(2, *misfit.observed.shape, dtype=torch.float64)
    constant = -objective(y, kernel, 0.3, smoothing, 0)(reference) * (1 + reference.mean())
    expected = torch.func.grad(objective(y, kernel, 0.3, smoothing, constant))(w)
    close(FractionalModel(numerator_of(misfit, Smoothness(0.3, 1, smoothing)), reference)(w), expected, 1e-10)


@pytest.mark.parametrize("shape", [(1, 9, 21), (3, 16, 10), (1, 1, 1)])
@pytest.mark.parametrize("kind", ["adaptive", "colour tv"])
def test_a_priors_gradient_is_that_of_its_value_and_is_monotone(kind, shape):
    pilot, w, direction = torch.rand(3, *shape, dtype=torch.float64)
    weights = AdaptiveWeights(0.1, 0.05, 0.03, 0.01, 1, 3, 0.3)
    prior = Adaptive(pilot, weights) if kind == "adaptive" else Smoothness(1, 2.3, 0.1)

    def at(point):
        gradient = torch.zeros_like(point)
        return prior.accumulate(point, gradient), gradient

    (above, ahead), (below, behind) = at(w + 1e-5 * direction), at(w - 1e-5 * direction)
    close((above - below) / 2e-5, (at(w)[1] * direction).sum(), 1e-6)
    assert ((ahead - behind) * direction).sum() >= -1e-15
    close(at(torch.ones_like(w))[1], 0 * w, 1e-12)


@pytest.mark.on_host
def test_the_inequalitys_solution_is_the_minimiser_that_scipy_finds():
    y = degraded(GREY[None, 30:46, 50:66].double(), kernels.box(3), 0.2)
    start = torch.full_like(y, 0.5)
    constant = -objective(y, kernels.box(3), 0.01, 0.05, 0)(start) * 1.5
    f = torch.func.grad_and_value(objective(y, kernels.box(3), 0.01, 0.05, constant))
    found = optimize.minimize(
        lambda w: [part.flatten().numpy() for part in f(torch.from_numpy(w).view_as(y))[::-1]],
        start.flatten(),
        jac=True,
        bounds=[(0, 1)] * y.numel(),
        options={"ftol": 0, "gtol": 1e-9},
    )
    misfit = Misfit(y, kernels.box(3, dtype=torch.float64), "periodic", None)
    F = FractionalModel(numerator_of(misfit, Smoothness(0.01, 1, 0.05)), start)
    close(vip.solve(F, vip.sets.Box(0, 1), start).x.flatten(), found.x, 1e-4)


@pytest.mark.parametrize(
    ("kernel", "noise"), [(GAUSSIAN, 0.1), (kernels.disk(2.5), 0.002), (shake(7, 13), 0.01), (kernels.box(4), 0.03)]
)
def test_the_priors_rank_as_promised_and_beat_the_best_wiener_filter(kernel, noise):
    y = degraded(GREY, kernel, noise)
    results = [imaging.deblur(y, kernel, prior=prior, boundary="periodic") for prior in PRIORS]
    quadratic, tv, adaptive = (imaging.psnr(result.image, GREY) for result in results)
    filters = (restoration.wiener(y.numpy(), kernel.numpy(), 10 ** (power / 3)) for power in range(-15, 3))
    wiener = max(imaging.psnr(torch.from_numpy(image).clamp(0, 1), GREY) for image in filters)
    assert wiener - 0.3 < quadratic < tv < adaptive
    assert adaptive > wiener + 1
    assert results[0].noise == pytest.approx(noise, rel=0.15)


def test_colour_beats_three_grey_pictures():
    y = degraded(COLOUR, GAUSSIAN, 0.03, "open")
    apart = imaging.deblur(y[:, None], GAUSSIAN).image[:, 0]
    assert imaging.psnr(imaging.deblur(y, GAUSSIAN).image, COLOUR) > imaging.psnr(apart, COLOUR) + 0.3


def test_the_frame_of_a_real_crop_does_not_ring():
    kernel, frame = shake(1, 13), (slice(12, -12),) * 2
    y, sharp = degraded(GREY, kernel, 0.005)[frame], GREY[frame]
    opened, wrapped = (imaging.deblur(y, kernel, boundary=side).image for side in ("open", "periodic"))
    assert imaging.psnr(opened, sharp) > max(imaging.psnr(wrapped, sharp), imaging.psnr(y, sharp)) + 4


@pytest.mark.parametrize("prior", ["adaptive", "learned"])
def test_a_clipped_light_does_not_ring(prior):
    scene, kernel = 0.7 * GREY, kernels.motion(9, 20)
    scene[30:33, 90:93] = 10
    y, sharp = degraded(scene, kernel, 0.005, "open").clamp(0, 1), scene.clamp(0, 1)
    around = (slice(10, 53), slice(70, 113))
    restored = imaging.deblur(y, kernel, prior=prior).image
    assert imaging.psnr(restored[around], sharp[around]) > imaging.psnr(y[around], sharp[around]) + 4


def test_a_clean_picture_does_not_trust_a_slightly_wrong_kernel():
    """The spectrum cannot show this error. Without a floor on it the gain is 3.4 dB."""
    y = degraded(GREY, kernels.gaussian(1), 3e-4, "open")
    assert imaging.psnr(imaging.deblur(y, kernels.gaussian(1.1), prior="tv").image, GREY) > imaging.psnr(y, GREY) + 5


def test_an_even_kernel_does_not_shift_the_picture():
    kernel = torch.ones(4, 2)
    assert imaging.psnr(imaging.deblur(degraded(GREY, kernel, 0.002, "open"), kernel).image, GREY) > 33


def test_more_strength_is_smoother():
    y = degraded(GREY, GAUSSIAN, 0.03)
    rough, smooth = (imaging.deblur(y, GAUSSIAN, prior="tv", strength=s).image.diff().abs().mean() for s in (0.3, 3))
    assert smooth < 0.8 * rough


@pytest.mark.parametrize("method", ["extragradient", "irpm", "double-inertial-pc", "anderson"])
def test_other_methods_reach_the_same_picture(method):
    y = degraded(GREY[:48, 40:88], GAUSSIAN, 0.05)
    ours, other = (imaging.deblur(y, GAUSSIAN, prior="tv", method=name).image for name in ("auto", method))
    assert imaging.psnr(ours, other) > 38


@pytest.mark.parametrize("boundary", ["open", "periodic"])
def test_tiles_match_the_whole_on_any_number_of_threads(boundary):
    sharp = photograph("camera", zoom=0.4)
    y = degraded(sharp, GAUSSIAN, 0.02, boundary)
    whole, tiled = (
        imaging.deblur(y, GAUSSIAN, prior="adaptive", boundary=boundary, tile=side).image for side in (None, 128)
    )
    assert imaging.psnr(whole, sharp) == pytest.approx(imaging.psnr(tiled, sharp), abs=0.05)
    assert 45 < imaging.psnr(whole, tiled) < math.inf
    torch.set_num_threads(2)
    close(imaging.deblur(y, GAUSSIAN, prior="adaptive", boundary=boundary, tile=128).image, tiled, 1e-6)
    assert torch.get_num_threads() == 2


def test_running_out_of_memory_leads_to_smaller_tiles(monkeypatch):
    sharp, restore, refused = photograph("camera", zoom=0.6), _tiled.restore_in_stages, []
    y = degraded(sharp, GAUSSIAN, 0.02, "open")
    whole = imaging.deblur(y, GAUSSIAN, prior="tv").image

    def cramped(task, piece, *rest):
        if piece.observed.numel() > limit:
            refused.append(piece.observed.shape)
            raise torch.OutOfMemoryError("CUDA out of memory")
        return restore(task, piece, *rest)

    monkeypatch.setattr(_tiled, "restore_in_stages", cramped)
    limit = 200**2
    assert imaging.psnr(imaging.deblur(y, GAUSSIAN, prior="tv").image, whole) > 45
    assert refused
    limit = 0
    with pytest.raises(torch.OutOfMemoryError):
        imaging.deblur(y, GAUSSIAN, prior="tv")


def test_masked_pixels_have_no_influence():
    y, mask = degraded(COLOUR, GAUSSIAN, 0.01), torch.ones(COLOUR.shape[1:], dtype=torch.bool)
    mask[20:60, :30] = False
    one, two = (imaging.deblur(torch.where(mask, y, junk), GAUSSIAN, prior="tv", mask=mask) for junk in (1, math.nan))
    assert torch.equal(one.image, two.image)


def test_the_visible_part_converges_and_restores_as_if_it_were_cut_out():
    y, mask = degraded(COLOUR, kernels.gaussian(1), 0.005, "open"), torch.ones(COLOUR.shape[1:], dtype=torch.bool)
    mask[:, :40] = False
    masked = imaging.deblur(y, kernels.gaussian(1), prior="tv", mask=mask).image[..., 40:]
    cut = imaging.deblur(y[..., 40:], kernels.gaussian(1), prior="tv").image
    assert imaging.psnr(masked, COLOUR[..., 40:]) > imaging.psnr(cut, COLOUR[..., 40:]) - 0.5


@pytest.mark.parametrize("prior", [*PRIORS, "learned"])
@pytest.mark.parametrize("shape", [(1, 1), (3, 1, 9), (2, 7, 1), (17, 23)])
@pytest.mark.parametrize("level", [0.0, 0.4, 1.0])
def test_a_flat_picture_of_any_size_stays_flat(prior, shape, level):
    y = torch.full(shape, level)
    close(imaging.deblur(y, torch.ones([min(side, 3) for side in shape[-2:]]), prior=prior).image, y, 1e-3)


@pytest.mark.parametrize("dtype", [torch.float16, torch.float64])
def test_a_batch_keeps_its_dtype_and_treats_each_picture_alone(dtype):
    y = torch.stack([degraded(GREY[None, :40, 40:90], GAUSSIAN, noise) for noise in (0.01, 0.05)]).to(dtype)
    before, result = y.clone(), imaging.deblur(y, GAUSSIAN)
    assert torch.equal(result.image[1], imaging.deblur(y[1], GAUSSIAN).image)
    assert (result.image.dtype, result.converged.tolist()) == (dtype, [True, True])
    assert torch.equal(y, before)


def test_the_count_and_the_history_include_the_warm_up():
    result = imaging.deblur(degraded(GREY, GAUSSIAN, 0.01), GAUSSIAN, prior="tv", history=True)
    assert len(result.history) - 1 == result.iterations >= 20
    assert result.history[-1] < result.history[0] / 5


def test_an_exhausted_budget_is_reported():
    with pytest.warns(vip.ConvergenceWarning, match="max_iter"):
        assert not imaging.deblur(degraded(GREY, GAUSSIAN, 0.01), GAUSSIAN, prior="tv", max_iter=2).converged


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"kernel": torch.zeros(3, 3)}, ValueError, "all zero"),
        ({"kernel": [[1, math.nan]]}, ValueError, "NaN"),
        ({"kernel": [[1, -1]]}, ValueError, "sum is zero"),
        ({"kernel": torch.ones(3, 200)}, ValueError, "larger than the picture"),
        ({"kernel": torch.ones(3)}, ValueError, "two axes"),
        ({"blurred": 255 * GREY}, ValueError, "divide by its range"),
        ({"blurred": GREY.byte()}, TypeError, "float tensor"),
        ({"blurred": GREY / 0}, ValueError, "NaN or infinite pixel"),
        ({"prior": "TV1"}, ValueError, "quadratic"),
        ({"boundary": "wrap"}, ValueError, "periodic"),
        ({"noise": -1}, ValueError, "noise"),
        ({"kernel_size": 9}, ValueError, "a kernel was given"),
    ],
)
def test_bad_arguments_are_refused(change, error, message):
    with pytest.raises(error, match=message):
        imaging.deblur(**{"blurred": GREY, "kernel": GAUSSIAN} | change)


def test_the_learned_prior_also_gets_by_with_little_memory(monkeypatch):
    sharp = photograph("camera", zoom=0.35)
    y, restore = degraded(sharp, GAUSSIAN, 0.02, "open"), _tiled.restore_as_proposed
    whole = imaging.psnr(imaging.deblur(y, GAUSSIAN, gamma=1).image, sharp)

    def cramped(task, piece, *rest):
        if max(piece.observed.shape) > 120:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return restore(task, piece, *rest)

    monkeypatch.setattr(_tiled, "restore_as_proposed", cramped)
    assert imaging.psnr(imaging.deblur(y, GAUSSIAN, gamma=1).image, sharp) == pytest.approx(whole, abs=0.15)
