"""Passes of the network with a quadratic solve after each, trained end to end as in USRNet (Zhang et al., 2020)."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._blur import gradient_power, power
from .._model import Canvas, ToneCurve
from ._network import GRID, PASSES, Network

_NETWORK_TOE = 0.15  # the network sees light through a curve that amplifies the shadows' noise less than a camera's
_LEAST_TRUST = 0.02  # the result stays tied to every pixel that was seen
_OPPONENT = ((3**-0.5,) * 3, (2**-0.5, 0.0, -(2**-0.5)), (6**-0.5, -2 * 6**-0.5, 6**-0.5))
HARDNESS_RANGE = (0.004, 6.0)  # of noise over contrast, as training meets it


class Conditions(NamedTuple):
    """One number per picture, each of shape (N,). Noise and contrast are those of the channels' sum over sqrt(3)."""

    noise: Tensor
    contrast: Tensor
    is_grey: Tensor
    is_real: Tensor  # whether the kernel and the noise may differ from what the model says


class Proposal(NamedTuple):
    """The quadratic |H (w - pilot) - trust (y - H pilot)|^2 + <w - pilot, stiffness (w - pilot)>, and its minimiser."""

    pilot: Tensor
    trusted_misfit: Tensor  # trust (y - H pilot)
    stiffness: Tensor  # per frequency, for brightness and for colour
    estimate: Tensor


def propose(network: Network, canvas: Canvas, conditions: Conditions, gamma: Tensor | float = 1.0) -> Proposal:
    """The last solve's quadratic. Within the box, it scales and shifts with the picture and its noise."""
    noise, contrast = (number[:, None, None, None] for number in conditions[:2])
    hardness = (noise / contrast).clamp(*HARDNESS_RANGE)
    unit = noise / hardness.sqrt()  # about the size of a first estimate's errors
    curve = ToneCurve(gamma, _NETWORK_TOE)
    observed = canvas.observed
    response = canvas.response
    passed = power(response)
    roughness = gradient_power(observed.shape, observed)
    adjoint = response.conj()
    plan = network.plan(_features(conditions, hardness, passed, roughness, gamma))
    weights = (2 * plan.stiffness).exp()[..., None, None] * hardness[:, None, None] ** 2
    basis = observed.new_tensor(_OPPONENT) if observed.shape[1] == 3 else observed.new_tensor([[3**0.5], [0], [0]])
    back = basis.T / basis[0].square().sum()
    black = ToneCurve(gamma).light(torch.zeros_like(noise))
    brightest = canvas.brightest()

    estimate = _solved(observed, adjoint, passed, 0.7 * weights[:, 0, :, 1] * roughness)
    misfit = canvas.residual(_convolved(estimate, response))
    shown = before = curve.values(observed)
    memory = None
    for number in range(PASSES):
        seen = curve.values(estimate)
        scaled_misfit = _mixed(basis[:1], shown - curve.values(observed - misfit)) / noise
        scaled_misfit = scaled_misfit / (2 + scaled_misfit.abs() / 4)
        parts = [_mixed(basis, seen) / unit, _mixed(basis, seen - before) / unit, scaled_misfit, 1 - canvas.visible]
        parts.append(_tint(_mixed(basis[1:], before), contrast))
        outputs, memory = network(_fitting_grid(torch.cat(parts, 1)), memory, plan, number)
        correction, trust = outputs[..., : seen.shape[-2], : seen.shape[-1]].split([3, 1], 1)
        pilot = curve.light(seen + unit * _mixed(back, _grey_kept(correction, conditions))).clamp(black, brightest)
        before = curve.values(pilot)
        misfit = canvas.residual(_convolved(pilot, response))
        trusted_misfit = misfit * (_LEAST_TRUST + (1 - _LEAST_TRUST) * torch.sigmoid(trust + 1.5))
        stiffness = (1 + number) * (weights[:, number + 1, :, 0] + 0.5 * weights[:, number + 1, :, 1] * roughness)
        estimate = pilot + _solved(trusted_misfit, adjoint, passed, stiffness)
    return Proposal(pilot, trusted_misfit, stiffness, estimate)


def _features(conditions: Conditions, hardness: Tensor, passed: Tensor, rough: Tensor, gamma: Tensor | float) -> Tensor:
    """What the planner knows, each of about unit size."""
    energy = passed.mean((1, 2, 3))
    bandwidth = (passed / (passed + hardness**2 * rough)).mean((1, 2, 3))
    bend = (gamma - torch.ones_like(hardness)).flatten()
    logarithms = [hardness.flatten().log() + 1.7, (energy.log() + 3.3) / 1.2, bandwidth.log() + 1.7]
    return torch.stack([*logarithms, 2 * conditions.is_grey - 1, 2 * conditions.is_real - 1, bend], 1)


def _tint(colour: Tensor, contrast: Tensor) -> Tensor:
    """Hue and saturation, at about unit size. Shading changes a surface's colour along these."""
    return 2 * colour * (colour.square().sum(1, keepdim=True) + (2 * contrast) ** 2).rsqrt()


def _mixed(matrix: Tensor, pictures: Tensor) -> Tensor:
    return (matrix @ pictures.flatten(2)).unflatten(2, pictures.shape[2:])


def _grey_kept(correction: Tensor, conditions: Conditions) -> Tensor:
    colour = 1 - conditions.is_grey
    return correction * torch.stack([torch.ones_like(colour), colour, colour], 1)[..., None, None]


def _fitting_grid(inputs: Tensor) -> Tensor:
    rows, columns = (-side % GRID for side in inputs.shape[-2:])
    return pad(inputs, (0, columns, 0, rows), mode="replicate") if rows or columns else inputs


def _convolved(pictures: Tensor, response: Tensor) -> Tensor:
    return torch.fft.irfft2(torch.fft.rfft2(pictures) * response, s=pictures.shape[-2:])


def _solved(trusted_misfit: Tensor, adjoint: Tensor, passed: Tensor, stiffness: Tensor) -> Tensor:
    """(H'H + stiffness)^-1 H' trusted_misfit."""
    spectrum = by_brightness_and_colour(torch.fft.rfft2(trusted_misfit) * adjoint, 1 / (passed + stiffness))
    return torch.fft.irfft2(spectrum, s=trusted_misfit.shape[-2:])


def by_brightness_and_colour(spectrum: Tensor, gains: Tensor) -> Tensor:
    """Multiplies the channels' mean by the first of two gains, and what is left by the second."""
    brightness, colour = gains.split(1, -3)
    if spectrum.shape[-3] == 1:
        return spectrum * brightness
    return spectrum * colour + spectrum.sum(-3, keepdim=True) * ((brightness - colour) / spectrum.shape[-3])
