"""One round of the search: the network draws sharp edges from a trial, and a kernel is fitted to those edges."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._core import cast
from ...._solver import solve
from ....methods import Accelerated
from ....sets import Simplex
from ..._blur import fast_size, filtered, power, transfer_function
from .._trials import Trial, central_lags, differences
from ._network import EdgeNetwork

RIDGE = 0.1  # times the edges' energy: keeps the kernel from breaking up, or gathering in one point
_STEPS = 16  # a rough answer will do, since the next round goes on from it
_LEAST_UNIT = 0.01  # of a picture's slopes, so that noise in an empty picture stays small


class NormalEquations(NamedTuple):
    """(autocorrelation + ridge) * k = correlation, for a kernel k of side n. With patches, each has its own."""

    autocorrelation: Tensor  # (2n - 1, 2n - 1), of the edges
    correlation: Tensor  # (n, n), of the edges with the picture's slopes

    def pooled(self) -> "NormalEquations":
        """The equations of one kernel for all patches, scaled so that the edges' energy is one."""
        autocorrelation, correlation = (part.reshape(-1, *part.shape[-2:]).sum(0) for part in self)
        energy = autocorrelation.amax() + 1e-12
        return NormalEquations(autocorrelation / energy, correlation / energy)


def least_squares_kernel(
    equations: NormalEquations, start: Tensor, ridge: float = RIDGE, steps: int = _STEPS
) -> Tensor:
    """The solution on the simplex. It is the same small solve for any picture, so it runs on the host."""
    parts = (*equations.pooled(), start)
    together = torch.cat([part.detach().flatten() for part in parts]).cpu()
    pieces = together.split([part.numel() for part in parts])
    autocorrelation, correlation, first = (piece.view(part.shape) for piece, part in zip(pieces, parts, strict=True))
    n = len(start)
    canvas = [fast_size(2 * n)] * 2
    response = transfer_function(autocorrelation, canvas).real + ridge

    def F(k: Tensor) -> Tensor:
        return torch.fft.irfft2(torch.fft.rfft2(k, s=canvas) * response, s=canvas)[:n, :n] - correlation

    method = Accelerated(step_size=1 / float(response.max()))
    return cast(solve(F, Simplex(), first, method=method, tol=1e-4, max_iter=steps).x, start)


def normal_equations(edges: Tensor, trial: Trial) -> NormalEquations:
    """`edges` are a sharp scene's `differences`, on the trial's canvas."""
    spectrum = torch.fft.rfft2(edges * trial.inside)
    energy = power(spectrum).sum(0)
    # Where the picture is unknown, the present kernel's prediction stands in.
    predicted = torch.fft.irfft2(spectrum * trial.response, s=trial.shape)
    residual = torch.fft.rfft2((differences(trial.observed) - predicted) * trial.known_differences())
    autocorrelation = torch.fft.irfft2(energy, s=trial.shape)
    correlation = torch.fft.irfft2((spectrum.conj() * residual).sum(0) + energy * trial.response, s=trial.shape)
    n = trial.kernel.shape[-1]
    return NormalEquations(central_lags(autocorrelation, n - 1), central_lags(correlation, n // 2))


def salient_edges(network: EdgeNetwork, trial: Trial, edge_penalty: float) -> Tensor:
    """The cartoon's strong slopes, as the network weighs and corrects them."""
    cartoon = trial.cartoon(edge_penalty)
    linear_slopes = differences(trial.linear)
    cartoon_slopes = differences(cartoon)
    slope = trial.slope * trial.level.spread
    typical_slope = (linear_slopes / slope)[trial.frame].abs().mean((0, -2, -1))
    unit = slope * (2 * typical_slope[..., None, None] + _LEAST_UNIT)
    errors = torch.stack([trial.linear - cartoon, 3 * (trial.observed - trial.blurred(cartoon))])
    pictures = torch.cat([linear_slopes, cartoon_slopes, errors]).div_(unit).asinh_()
    hints = torch.stack([trial.unknown, filtered(trial.unknown, trial.response.conj()), trial.slope.log()])
    maps = network(torch.cat([pictures, hints]))
    strength = (cartoon_slopes.square().sum(0) / unit**2 + 0.01).log()
    return 1.5 * (maps[0] + strength).sigmoid() * cartoon_slopes + 0.5 * unit * maps[1:]
