"""Refines a searched kernel on patches from all over the frame."""

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, softplus

from ..._core import cast
from .._weights import trained
from . import shapes
from ._fit import EdgeNetwork, NormalEquations, least_squares_kernel, normal_equations, polished, salient_edges
from ._layers import ResidualBlock, asinh, zero_initialised
from ._pyramid import Patches, Pyramid, patches_of, with_room
from ._search import predicted_errors
from ._trials import Trial

EDGE_PENALTY = 1.5e-3  # of the cartoon that the network is shown
RIDGE = 0.06  # less than the search's, since many patches leave less noise
_WIDTH = 24
_BLOCKS = 4
_GAIN = 4  # on the outputs, which start at zero and must reach far enough to shut haze out

_PIXELS = 150_000  # of all patches together, which sets the cost of a round
ROUNDS = 3
_FIT_STEPS = 12  # as in training
HAZE = 0.02  # of a kernel's peak
_LONGEST_POLISHED = 9  # pixels of deviation: a longer kernel's polish mostly adds noise
_POLISH_LEAD = 0.12  # more than in any generated case: the network has then taken a soft scene for blur
_BODY = 0.05  # of a kernel's peak: what is fainter does not count for its extent
_LEAST_ROOM = 3  # pixels by which a kernel can grow on each side
_LONGEST_AT_ONCE = 56  # pixels: a longer kernel is first refined on a reduced picture


class KernelPrior(nn.Module):
    """Takes out the haze and the thickness that least squares leaves in a kernel."""

    def __init__(self) -> None:
        super().__init__()
        self.head = nn.Conv2d(5, _WIDTH, 5, padding=2)
        self.blocks = nn.Sequential(*(ResidualBlock(_WIDTH) for _ in range(_BLOCKS)))
        self.tail = zero_initialised(nn.Conv2d(_WIDTH, 3, 3, padding=1))

    def forward(self, fitted: Tensor, before: Tensor) -> Tensor:
        """Kernels (N, n, n), from the fitted ones and those of the trials that they were fitted in."""
        both = torch.stack([fitted, before], 1)
        level = fitted.square().sum((1, 2), keepdim=True)[:, None]  # the usual weight, which is one over the area
        area = (-level.log() / 2 - 2).expand_as(both[:, :1])
        inputs = torch.cat([asinh(both / level), asinh(8 * both / level), area], 1)
        of_fitted, of_before, of_nearby = (_GAIN * self.tail(self.blocks(self.head(inputs)))).unbind(1)
        nearby = avg_pool2d(both.mean(1), 3, 1, 1)
        kernels = fitted * softplus(of_fitted + 1) + before * softplus(of_before - 1) + nearby * softplus(of_nearby - 3)
        return kernels / kernels.sum((1, 2), keepdim=True)


class RefinementNetwork(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.edges = EdgeNetwork()
        self.prior = KernelPrior()


def refined_kernel(pyramid: Pyramid, kernel: Tensor, largest: int) -> Tensor:
    """The network leaves a kernel too thick, and the polish too thin. Their mean is truer than either."""
    thick = _by_network(pyramid, kernel, largest)
    if shapes.axes(thick)[1] > _LONGEST_POLISHED:
        return shapes.trimmed(thick)
    thick = with_room(thick, 1, largest)
    level = pyramid.level_for(1, len(thick))
    thin = shapes.resized(polished(level, thick), len(thick))
    thick_error, thin_error = predicted_errors(level, [thick, thin])
    if thick_error > thin_error + _POLISH_LEAD:
        return shapes.trimmed(thin)
    return shapes.trimmed(thin + thick.roll(shapes.mismatch(thin, thick)[1], (0, 1)))


def _by_network(pyramid: Pyramid, kernel: Tensor, largest: int) -> Tensor:
    network = trained(RefinementNetwork, "refinement.npz", pyramid.layers)
    previous = 1.0
    for scale in sorted({min(_LONGEST_AT_ONCE / len(kernel), 1.0), 1.0}):
        zoom = scale / previous
        kernel = shapes.rescaled(kernel, zoom, refined_side(kernel, zoom, round(largest * scale)))
        patches = patches_of(pyramid, scale, len(kernel), _PIXELS)
        for _ in range(ROUNDS):
            fitted = least_squares_kernel(network_equations(network, patches, kernel), kernel, RIDGE, _FIT_STEPS)
            cleaned = network.prior(*(cast(one[None], pyramid.layers) for one in (fitted, kernel)))[0]
            kernel = shapes.centred(cleaned.cpu())
        previous = scale
    return shapes.tidied(kernel, HAZE)


def refined_side(kernel: Tensor, zoom: float, largest: int, extra: float = 0.0) -> int:
    """Of a support for the kernel at `zoom` times its scale, with `extra` pixels and a little room to grow."""
    extent = zoom * shapes.extent(kernel * (kernel > _BODY * kernel.max())) + extra
    return min(int(extent + 2 * max(_LEAST_ROOM, extent / 12)) | 1, max(largest - 1 | 1, 3))


def network_equations(network: RefinementNetwork, patches: Patches, kernels: Tensor) -> NormalEquations:
    trial = Trial(patches.level, kernels)
    return normal_equations(salient_edges(network.edges, trial, EDGE_PENALTY), trial)
