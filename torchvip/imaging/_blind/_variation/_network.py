"""The refinement network: it picks the edges of many patches for one fit, and cleans the kernels that come of it."""

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, softplus

from .._kernel import EdgeNetwork
from .._trials import ResidualBlock, zero_initialised

EDGE_PENALTY = 1.5e-3  # of the cartoon that the network is shown
RIDGE = 0.06  # less than the search's, since many patches leave less noise
_WIDTH = 24
_BLOCKS = 4
_GAIN = 4  # on the outputs, which start at zero and must reach far enough to shut haze out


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
        inputs = torch.cat([(both / level).asinh(), (8 * both / level).asinh(), area], 1)
        of_fitted, of_before, of_nearby = (_GAIN * self.tail(self.blocks(self.head(inputs)))).unbind(1)
        nearby = avg_pool2d(both.mean(1), 3, 1, 1)
        kernels = fitted * softplus(of_fitted + 1) + before * softplus(of_before - 1) + nearby * softplus(of_nearby - 3)
        return kernels / kernels.sum((1, 2), keepdim=True)


class RefinementNetwork(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.edges = EdgeNetwork()
        self.prior = KernelPrior()
