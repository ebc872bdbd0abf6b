"""How much detail each direction holds, cell by cell. Networks learn of blur far sooner from this than from pixels."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, conv2d, pad

_DIRECTIONS = 8
ENERGIES = 4 * _DIRECTIONS
_FLOOR = 2e-6  # of a squared derivative: about the rounding of 8 bits


def directional_energies(grey: Tensor) -> Tensor:
    """For pictures (N, H, W), logarithms (N, ENERGIES, H / 4, W / 4), from the picture and from a half-size copy."""
    grey = grey[:, None]
    return torch.cat([_log_energies(grey, 4), _log_energies(avg_pool2d(grey, 2), 2)], 1)


def _log_energies(grey: Tensor, cell: int) -> Tensor:
    """The mean squares of the first and the second derivative along each direction."""
    derivatives = conv2d(pad(grey, (1, 1, 1, 1), mode="replicate"), _stencils(grey))
    return avg_pool2d(derivatives.square_(), cell).add_(_FLOOR).log_()


def _stencils(like: Tensor) -> Tensor:
    mean, slope, bend = like.new_tensor([[1 / 6, 2 / 3, 1 / 6], [-0.5, 0, 0.5], [1, -2, 1]])
    stencils = []
    for angle in (math.pi * turn / _DIRECTIONS for turn in range(_DIRECTIONS)):
        down = math.sin(angle)
        across = math.cos(angle)
        stencils.append(down * slope.outer(mean) + across * mean.outer(slope))
        mixed = 2 * down * across * slope.outer(slope)
        stencils.append(down**2 * bend.outer(mean) + mixed + across**2 * mean.outer(bend))
    return torch.stack(stencils)[:, None]
