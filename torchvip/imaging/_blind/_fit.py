"""One round of the search: the network draws sharp edges from a trial, and a kernel is fitted to those edges."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import cast
from ..._solver import solve
from ...methods import Accelerated
from ...sets import Simplex
from .._blur import fast_size, filtered, power, transfer_function
from ._networks import EdgeNetwork
from ._trial import Trial, differences

RIDGE = 0.1  # times the edges' energy: keeps the kernel from breaking up, or gathering in one point
_STEPS = 16  # a rough answer will do, since the next round goes on from it


class Fit(NamedTuple):
    """The normal equations of a kernel k of side n: (auto + ridge) * k = target."""

    auto: Tensor  # (2n - 1, 2n - 1): the edges' autocorrelation
    target: Tensor  # (n, n)

    def kernel(self, start: Tensor, ridge: float = RIDGE, steps: int = _STEPS) -> Tensor:
        """Least squares over a simplex. It is the same small solve for any picture, so it runs on the host."""
        n = len(start)
        canvas = [fast_size(2 * n)] * 2
        parts = (self.auto, self.target, start)
        together = torch.cat([part.detach().flatten() for part in parts]).cpu().split([part.numel() for part in parts])
        auto, target, first = (flat.view(part.shape) for flat, part in zip(together, parts, strict=True))
        response = transfer_function(auto, canvas).real + ridge

        def F(k: Tensor) -> Tensor:
            return torch.fft.irfft2(torch.fft.rfft2(k, s=canvas) * response, s=canvas)[:n, :n] - target

        method = Accelerated(step_size=1 / float(response.max()))
        return cast(solve(F, Simplex(), first, method=method, tol=1e-4, max_iter=steps).x, start)


def fit_of(network: EdgeNetwork, trial: Trial, price: float) -> Fit:
    return fit_to(_edges(network, trial, price), trial)


def fit_to(edges: Tensor, trial: Trial) -> Fit:
    """`edges` (2, H, W) are a sharp scene's slopes on the trial's canvas."""
    spectrum, n = torch.fft.rfft2(edges * trial.inside), len(trial.kernel)
    shape, response, unknown, energy = trial.shape, trial.response, trial.unknown, power(spectrum).sum(0)
    # Where the picture is unknown, the present kernel's prediction stands in.
    known = 1 - torch.maximum(unknown, torch.stack([unknown.roll(-1, 0), unknown.roll(-1, 1)]))
    residual = (differences(trial.observed) - torch.fft.irfft2(spectrum * response, s=shape)) * known
    auto = torch.fft.irfft2(energy, s=shape)
    cross = torch.fft.irfft2((spectrum.conj() * torch.fft.rfft2(residual)).sum(0) + energy * response, s=shape)
    total = auto[0, 0] + 1e-12
    return Fit(_about_origin(auto, n - 1) / total, _about_origin(cross, n // 2) / total)


def _edges(network: EdgeNetwork, trial: Trial, price: float) -> Tensor:
    """The cartoon's strong slopes, as the network weighs and corrects them."""
    cartoon, slope = trial.cartoon(price), trial.slope * trial.level.spread
    rough, sharp = differences(trial.linear), differences(cartoon)
    unit = slope * ((rough / slope)[trial.frame].abs().mean() * 2 + 0.01)
    errors = torch.stack([trial.linear - cartoon, 3 * (trial.observed - trial.blurred(cartoon))])
    hints = torch.stack([trial.unknown, filtered(trial.unknown, trial.response.conj()), trial.slope.log()])
    maps = network(torch.cat([torch.cat([rough, sharp, errors]).div_(unit).asinh_(), hints]))
    strength = (sharp.square().sum(0) / unit**2 + 0.01).log()
    return 1.5 * (maps[0] + strength).sigmoid() * sharp + 0.5 * unit * maps[1:]


def _about_origin(periodic: Tensor, reach: int) -> Tensor:
    lags = torch.arange(-reach, reach + 1, device=periodic.device)
    return periodic.index_select(0, lags % periodic.shape[0]).index_select(1, lags % periodic.shape[1])
