"""One round of an estimate: a scene's sharp edges are drawn from a trial, and a kernel is fitted to those edges."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pixel_shuffle

from ..._core import Map, cast
from ..._solver import solve
from ...methods import Accelerated, Report, State
from ...sets import Simplex
from .._blur import fast_size, filtered, power, transfer_function
from .._model import frame_on
from . import shapes
from ._layers import ResidualBlock, asinh, unshuffled, zero_initialised
from ._trials import Level, Trial, central_lags, differences

_FINE = 32  # channels at half the picture's size
_MIDDLE = 64
_COARSE = 80
_GRID = 8  # its input's sides must be multiples of this

RIDGE = 0.1  # times the edges' energy: keeps the kernel from breaking up, or gathering in one point
_STEPS = 16  # a rough answer will do, since the next round goes on from it
_LEAST_UNIT = 0.01  # of a picture's slopes, so that noise in an empty picture stays small


class EdgeNetwork(nn.Module):
    """A U-Net that sharpens and picks the edges to fit a kernel to."""

    def __init__(self) -> None:
        super().__init__()
        self.head = nn.Conv2d(4 * 9, _FINE, 3, padding=1)
        self.blocks = nn.ModuleList(map(ResidualBlock, (_FINE, _MIDDLE, _COARSE, _FINE)))
        steps = ((_FINE, _MIDDLE), (_MIDDLE, _COARSE))
        self.down = nn.ModuleList(nn.Conv2d(upper, lower, 2, 2, bias=False) for upper, lower in steps)
        self.up = nn.ModuleList(nn.ConvTranspose2d(lower, upper, 2, 2, bias=False) for upper, lower in steps)
        self.tail = zero_initialised(nn.Conv2d(_FINE, 4 * 3, 3, padding=1))

    def forward(self, inputs: Tensor) -> Tensor:
        """Three maps from nine, each (H, W) or (N, H, W)."""
        batch = inputs.reshape(len(inputs), -1, *inputs.shape[-2:]).transpose(0, 1)
        fine = self.blocks[0](self.head(unshuffled(batch)))
        middle = self.blocks[1](self.down[0](fine))
        middle = self.up[1](self.blocks[2](self.down[1](middle))).add_(middle)
        fine = self.blocks[3](self.up[0](middle).add_(fine))
        maps = pixel_shuffle(self.tail(fine).to(inputs.dtype).contiguous(), 2)
        return maps.transpose(0, 1).reshape(-1, *inputs.shape[1:])


class NormalEquations(NamedTuple):
    """(autocorrelation + ridge) * k = correlation, for a kernel k of side n. With patches, each has its own."""

    autocorrelation: Tensor  # (2n - 1, 2n - 1), of the edges
    correlation: Tensor  # (n, n), of the edges with the picture's slopes

    def pooled(self) -> "NormalEquations":
        """The equations of one kernel for all patches, scaled so that the edges' energy is one."""
        autocorrelation, correlation = (part.reshape(-1, *part.shape[-2:]).sum(0) for part in self)
        energy = autocorrelation.amax() + 1e-12
        return NormalEquations(autocorrelation / energy, correlation / energy)


class _CountedSteps(Accelerated):
    """No fit converges within its few steps, and checks between them would take a third of its time."""

    def _report(self, state: State) -> Report:
        return Report(is_check_due=False)


def stepped_on_simplex(F: Map, start: Tensor, steps: int, step_size: float | None = None) -> Tensor:
    """So many steps towards the solution of F's inequality on the simplex. Without a size they adapt."""
    return solve(F, Simplex(), start, method=_CountedSteps(step_size=step_size), tol=0, max_iter=steps).x


def least_squares_kernel(
    equations: NormalEquations, start: Tensor, ridge: float = RIDGE, steps: int = _STEPS
) -> Tensor:
    """The solution on the simplex. It is the same small solve for any picture, so it runs on the host."""
    parts = equations.pooled()
    together = torch.cat([part.detach().flatten() for part in parts]).cpu()
    pieces = together.split([part.numel() for part in parts])
    autocorrelation, correlation = (piece.view(part.shape) for piece, part in zip(pieces, parts, strict=True))
    n = len(start)
    canvas = [fast_size(2 * n)] * 2
    response = transfer_function(autocorrelation, canvas).real + ridge

    def F(k: Tensor) -> Tensor:
        return torch.fft.irfft2(torch.fft.rfft2(k, s=canvas) * response, s=canvas)[:n, :n] - correlation

    return cast(stepped_on_simplex(F, start.detach().cpu(), steps, 1 / float(response.max())), start)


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
    """The cartoon's strong slopes, as the network weighs and corrects them.

    Only the frame's edges enter a fit, so the network is spared the rest of the canvas, and the edges there are zero.
    """
    seen = frame_on(trial.shape, [_GRID * math.ceil(side / _GRID) for side in trial.level.light.shape[-2:]])
    cartoon = trial.cartoon(edge_penalty)
    linear_slopes = differences(trial.linear)
    cartoon_slopes = differences(cartoon)[seen]
    slope = trial.slope * trial.level.spread
    typical_slope = (linear_slopes[trial.frame] / slope[trial.frame]).abs().mean((0, -2, -1))
    unit = slope[seen] * (2 * typical_slope[..., None, None] + _LEAST_UNIT)
    errors = torch.stack([(trial.linear - cartoon)[seen], 3 * (trial.observed - trial.blurred(cartoon))[seen]])
    pictures = asinh(torch.cat([linear_slopes[seen], cartoon_slopes, errors]).div_(unit))
    reached = filtered(trial.unknown, trial.response.conj())
    hints = torch.stack([trial.unknown[seen], reached[seen], trial.slope[seen].log()])
    maps = network(torch.cat([pictures, hints]))
    strength = (cartoon_slopes.square().sum(0) / unit**2 + 0.01).log()
    edges = torch.zeros_like(linear_slopes)
    edges[seen] = 1.5 * (maps[0] + strength).sigmoid() * cartoon_slopes + 0.5 * unit * maps[1:]
    return edges


class Round(NamedTuple):
    edge_penalty: float
    share: float  # of the slopes count as edges
    haze: float  # of the kernel's peak


_STRONG = Round(edge_penalty=4e-4, share=0.09, haze=0.05)
_ALL = Round(edge_penalty=2e-4, share=1.0, haze=0.02)
POLISH = (_STRONG, _STRONG, _ALL, _ALL, _ALL)  # strong edges alone thin a kernel, and all bring out its faint parts
_POLISH_RIDGE = 0.05  # half that of the network's search
_POLISH_STEPS = 24


def polished(level: Level, kernel: Tensor) -> Tensor:
    """Fitted again to the edges of a plain cartoon (Cho and Lee, 2009), which takes no soft scene for blur."""
    for settings in POLISH:
        trial = Trial(level, kernel)
        equations = normal_equations(cartoon_edges(trial, settings), trial)
        kernel = shapes.tidied(least_squares_kernel(equations, kernel, _POLISH_RIDGE, _POLISH_STEPS), settings.haze)
    return shapes.trimmed(kernel)


def cartoon_edges(trial: Trial, settings: Round) -> Tensor:
    edges = differences(trial.cartoon(settings.edge_penalty))
    if settings.share < 1:
        strength = (edges / trial.slope).square().sum(0)
        edges *= strength >= strength[trial.frame].flatten().quantile(1 - settings.share)
    return edges
