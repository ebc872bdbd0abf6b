"""Finds the tone curve under which a kernel blurred a picture."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, pixel_shuffle

from .._blur import fast_size, filtered, gradient_power, power
from .._model import ToneCurve, frame_on, laid_out
from .._weights import trained
from . import shapes
from ._layers import ResidualBlock, asinh, unshuffled, zero_initialised
from ._pyramid import clipped_share, noise_of, richest_window
from ._trials import TOE, differences, smoothing_for, spread_of

_FINE = 24  # channels at half the picture's size
_COARSE = 48

GAMMAS = tuple(1 + step / 10 for step in range(21))
USUAL_GAMMA = 2.2  # about sRGB's
_USUAL_DEVIATION = 0.35  # of cameras' curves from it
_PIXELS_PER_VOTE = 300  # about how many pixels share one ripple
_MOST_PRECISION = 60  # a wrong kernel misleads all cells alike, so evidence does not grow without end
_WINDOW = 384  # pixels along a side
_SMALLEST = 24
_BRIGHTEST = 2  # times white: a picture with more is in units of light
# The log odds from which on a curve is used, since a false one costs several decibels. Of 100 simulated pictures
# without a curve, three passed 5.8. Grey pictures often come from instruments, which have none. Under a round blur a
# curve only moves edges, and the evidence is weakest.
_SURE_IN_COLOUR = 3.5
_SURE_IN_GREY = 6.0
_SURE_IF_ROUND = 12.0
_EVEN_IF_ESTIMATED = -3.0  # a kernel's errors hide a curve: on the bench, one is as likely as none at these log odds


class ToneNetwork(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.head = nn.Conv2d(4 * 8, _FINE, 3, padding=1)
        self.blocks = nn.ModuleList(map(ResidualBlock, (_FINE, _COARSE)))
        self.down = nn.Conv2d(_FINE, _COARSE, 2, 2, bias=False)
        self.up = nn.ConvTranspose2d(_COARSE, _FINE, 2, 2)
        self.tail = zero_initialised(nn.Conv2d(_FINE, 4 * 4, 3, padding=1))

    def forward(self, inputs: Tensor) -> Tensor:
        """Four maps from eight."""
        fine = self.blocks[0](self.head(unshuffled(inputs[None])))
        fine = self.up(self.blocks[1](self.down(fine))).add_(fine)
        return pixel_shuffle(self.tail(fine).contiguous(), 2)[0]


def estimate_gamma(picture: Tensor, kernel: Tensor, device: torch.device) -> float:
    """For a picture (C, H, W) in stored values. It is exactly 1 unless the picture shows a curve."""
    chances = _chances(picture, kernel, device)
    sure = _SURE_IN_COLOUR if len(picture) == 3 else _SURE_IN_GREY
    if chances is None or not chances[1:].logsumexp(0) - chances[0] > (_SURE_IF_ROUND if _is_round(kernel) else sure):
        return 1.0
    return round(float(chances[1:].softmax(0) @ chances.new_tensor(GAMMAS[1:])), 1)


def expected_gamma(picture: Tensor, kernel: Tensor, device: torch.device) -> float:
    """The posterior mean. It errs least where the kernel is too rough to show the curve for sure."""
    if len(picture) != 3 or _is_round(kernel):
        return estimate_gamma(picture, kernel, device)
    chances = _chances(picture, kernel, device)
    if chances is None:
        return 1.0
    return round(float(chances.softmax(0) @ chances.new_tensor(GAMMAS)), 1)


def curve_lead(picture: Tensor, kernels: list[Tensor], device: torch.device) -> float:
    """For estimated kernels, their mean log odds of a tone curve, less those from which on the curve pays."""
    found = (_chances(picture, kernel, device) for kernel in kernels)
    odds = [0.0 if chances is None else float(chances[1:].logsumexp(0) - chances[0]) for chances in found]
    return sum(odds) / len(odds) - (_SURE_IF_ROUND if any(map(_is_round, kernels)) else _EVEN_IF_ESTIMATED)


def may_have_curve(picture: Tensor) -> bool:
    return min(picture.shape[1:]) >= _SMALLEST and bool(picture.max() <= _BRIGHTEST)


def _chances(picture: Tensor, kernel: Tensor, device: torch.device) -> Tensor | None:
    """`log_probabilities` on the most detailed part, or None if the picture cannot show a curve."""
    if not may_have_curve(picture) or kernel.count_nonzero() == 1:
        return None
    window = picture[:, *richest_window(picture, max(_WINDOW, 3 * max(kernel.shape)))].to(device)
    return log_probabilities(trained(ToneNetwork, "tone.npz", window), window, kernel.to(device))


def _is_round(kernel: Tensor) -> bool:
    side = max(kernel.shape) | 1
    square = pad(kernel, (0, side - kernel.shape[1], 0, side - kernel.shape[0]))
    return bool(shapes.mismatch(square, square.rot90())[0] < 0.05)


def log_probabilities(network: ToneNetwork, picture: Tensor, kernel: Tensor) -> Tensor:
    """The log probability of each of GAMMAS. Before the picture is seen, no curve is as likely as all others."""
    votes, precision = _evidence(network, picture, kernel)
    gammas = picture.new_tensor(GAMMAS)
    bend = (gammas - 1) / (USUAL_GAMMA - 1) - 0.5
    cameras = (-(((gammas[1:] - USUAL_GAMMA) / _USUAL_DEVIATION) ** 2) / 2).log_softmax(0)
    evidence = (votes * bend - precision * bend**2 / 2) / (1 + precision / _MOST_PRECISION)
    return (evidence + torch.cat([cameras.new_zeros(1), cameras])).log_softmax(0)


def _evidence(network: ToneNetwork, picture: Tensor, kernel: Tensor) -> tuple[Tensor, Tensor]:
    """Restores under half the usual curve, and asks whether more of the curve would take ripples away or add them.

    The curve enters as a correction of the data, so that noise is the same under any curve and favours none.
    """
    grey = picture.mean(0)
    clipped = clipped_share(picture) > 0
    shape = [fast_size(side + reach) for side, reach in zip(grey.shape, kernel.shape, strict=True)]
    smoothing = smoothing_for(noise_of(grey), spread_of(grey))
    canvas = laid_out(picture, None, clipped.expand_as(picture), kernel, shape, math.sqrt(smoothing / 2))
    observed = canvas.observed[0]
    response = canvas.response[0, 0]
    inside = canvas.visible[0, 0]
    wiener = response.conj() / (power(response) + smoothing * gradient_power(shape, grey))
    half = ToneCurve((1 + USUAL_GAMMA) / 2, TOE)
    usual = ToneCurve(USUAL_GAMMA)
    scene = half.values(filtered(half.light(observed), wiener)).clamp_(0, 2)
    shift = (usual.values(filtered(usual.light(scene), response)) - filtered(scene, response)).mean(0)
    trial, change = filtered(torch.stack([observed.mean(0) - shift / 2, shift]), wiener)

    frame = frame_on(shape, grey.shape)
    unknown = 1 - inside
    slopes = differences(trial)
    unknown[frame] = clipped.to(grey.dtype)
    unit = slopes[frame].abs().mean() + 1e-3
    slopes = slopes / unit
    turns = asinh(4 * differences(change) / unit)
    directions = slopes * (slopes.square().sum(0) + 1).rsqrt()
    hints = [
        (directions * turns).sum(0),
        asinh(change / unit),
        3 * trial - 1,
        3 * filtered(unknown, response.conj()),
    ]
    maps = network(torch.cat([asinh(slopes), turns, torch.stack(hints)]))
    votes = ((2 * maps[0].sigmoid() * directions + maps[1:3]) * turns).sum(0)
    precision = maps[3].sigmoid() * turns.square().sum(0)
    return (votes * inside).sum() / _PIXELS_PER_VOTE, (precision * inside).sum() / _PIXELS_PER_VOTE
