"""The search for a kernel, coarse to fine: at each level the incumbent meets restarts, and a ranking keeps two."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from .._weights import fitted, trained
from . import shapes
from ._fit import RIDGE, EdgeNetwork, least_squares_kernel, normal_equations, salient_edges
from ._marks import LONGEST_STREAK, SHORTEST_STREAK, streaks
from ._pyramid import SMALLEST_KERNEL, ZOOM, Pyramid, with_room
from ._spectrum import best_path
from ._trials import Level, Trial, differences

_SMALL_LEVEL = 9_000  # pixels: a smaller level has no useful spectrum
_MIDDLE_LEVEL = 40_000  # from here on rounds are dear, and the ranking is less sure
_LARGE_LEVEL = 70_000  # from here on, restarts lost more than they won in simulations
_ROUNDS = 3
_UNLIKE = 0.04  # the runner-up must differ from the winner by this mismatch
_LEAD = 0.1  # a restart must win by this: in simulations, narrower wins were mostly wrong
_UNFITTED = 0.15  # the ranking overrates the clean shape of a proposal that no round has fitted to the picture
_HOPELESS = 0.4  # a runner-up that is further behind is dropped
_WORTH_TRYING = 0.1  # by how much a proposal may explain the spectrum less well than the incumbent
_SHORTEST_PROPOSAL = 0.65  # of the incumbent's length: a fine level cannot overrule the length that coarser ones saw
_GAP = 0.1  # a path is broken where it is fainter than this share of its peak
_BRIDGE = 0.25  # the mass that a restart puts across the gaps

# The ranking model is linear in the logarithms of these. `scripts/fit_judge.py` fits its weights, in `ranking.json`.
FEATURES = ("cepstrum", "edges", "misfit", "usual misfit", "cost", "ripples", "concentration", "area")
_EDGE_PENALTY = 2e-3
_FULL_EDGE = 0.02  # a smaller step counts as part of an edge
_BRIGHTEST = 1.5  # times white: a highlight counts as no more than this
_CELL = 8  # the usual misfit is a geometric mean over such cells, which a few highlights cannot rule
_CELL_FLOOR = 4e-5


class Settings(NamedTuple):
    """How a candidate is improved. Each setting has local minima of its own."""

    edge_penalty: float
    ridge: float
    evenness: float  # the start is raised to this power, which brings back a long path's faint parts
    thinness: float = 1.0  # a factor on the fit's right-hand side: the simplex then cuts off the haze


_PLAIN = Settings(edge_penalty=1.5e-3, ridge=RIDGE, evenness=1.0)
_EVEN = Settings(edge_penalty=1.5e-3, ridge=2 * RIDGE, evenness=0.7)
_THIN = Settings(edge_penalty=4e-3, ridge=RIDGE, evenness=0.85, thinness=1.12)


class Stage(NamedTuple):
    scale: float
    level: Level
    kernels: list[Tensor]  # the best first


def searched_kernel(pyramid: Pyramid, largest: int) -> Tensor:
    """The best kernel of at most `largest` pixels."""
    *_, last = stages(pyramid, largest)
    return shapes.trimmed(last.kernels[0])


def stages(pyramid: Pyramid, largest: int) -> Iterator[Stage]:
    """Each level's candidates, up to the picture's own scale."""
    kept = [torch.ones(1, 1, dtype=pyramid.layers.dtype, device="cpu")]
    for scale, limit in pyramid.scales(largest):
        start, *runners_up = (with_room(kernel, ZOOM, limit) for kernel in kept)
        level = pyramid.level_for(scale, len(start))
        pixels = level.light.numel()
        incumbent = _improved(level, start, _PLAIN)
        proposal = None
        restarts = []
        if runners_up and pixels < _LARGE_LEVEL:
            if pixels >= _SMALL_LEVEL:
                proposal = _proposal(pyramid, scale, level, incumbent, limit)
            restarts = [_improved(level, *start_as) for start_as in _restarts(start, runners_up[0], proposal, pixels)]
        kernels, kept = _ranked(level, incumbent, restarts, proposal)
        yield Stage(scale, level, kernels)


def _restarts(start: Tensor, runner_up: Tensor, proposal: Tensor | None, pixels: int) -> list[tuple[Tensor, Settings]]:
    restarts = [(shapes.bridged(start, _GAP, _BRIDGE), _EVEN), (runner_up, _THIN)]
    if pixels < _SMALL_LEVEL:  # from no blur, since an early mistake would be handed down to all finer levels
        restarts.append((shapes.resized(start.new_ones(1, 1), len(start)), _PLAIN))
    elif proposal is not None:
        restarts.append((proposal, _PLAIN))
    elif pixels < _MIDDLE_LEVEL:  # a path and its mirror image blur alike but for their phase
        restarts.append((start.flip(0, 1), _PLAIN))
    return restarts


def _improved(level: Level, kernel: Tensor, settings: Settings) -> Tensor:
    network = trained(EdgeNetwork, "edges.npz", level.light)
    kernel = kernel**settings.evenness
    kernel = kernel / kernel.sum()
    for _ in range(_ROUNDS - (level.light.numel() >= _MIDDLE_LEVEL)):
        trial = Trial(level, kernel)
        equations = normal_equations(salient_edges(network, trial, settings.edge_penalty), trial)
        equations = equations._replace(correlation=settings.thinness * equations.correlation)
        kernel = shapes.tidied(least_squares_kernel(equations, kernel, settings.ridge))
    return kernel


def _proposal(pyramid: Pyramid, scale: float, level: Level, incumbent: Tensor, limit: int) -> Tensor | None:
    """A highlight's streak or a path from the spectrum, for when the incumbent has collapsed to a blob."""
    shortest = SMALLEST_KERNEL if scale == 1 else SHORTEST_STREAK
    longest = min(LONGEST_STREAK, limit)
    if longest < shortest:
        return None
    groups = [[streak.kernel] for streak in streaks(pyramid.reduced(scale)[0], shortest, longest)]
    if scale < 1:
        path = best_path(level.cepstrum).to(incumbent)
        groups.append([path, path.flip(0, 1)])
    worst_score = level.cepstrum.scores(incumbent[None]) + _WORTH_TRYING
    proposals = []
    for group in groups:
        is_long = _length(group[0]) > _SHORTEST_PROPOSAL * _length(incumbent)
        is_new = all(shapes.mismatch(kernel, incumbent)[0] > _UNLIKE for kernel in group)
        if is_long and is_new and level.cepstrum.scores(group[0][None]) < worst_score:
            proposals += [with_room(kernel, 1, limit) for kernel in group]
    return best_of(level, proposals) if proposals else None


def _length(kernel: Tensor) -> float:
    """The deviation along the long axis, of the kernel's square, in which haze counts for little."""
    return shapes.axes(kernel.square() / kernel.square().sum())[1]


def _ranked(
    level: Level, incumbent: Tensor, restarts: list[Tensor], proposal: Tensor | None
) -> tuple[list[Tensor], list[Tensor]]:
    """All kernels in order, and the two that go on to the next level."""
    if not restarts:
        return [incumbent], [incumbent, incumbent]
    kernels = [incumbent, *restarts]
    handicaps = [-_LEAD * (1 + (level.light.numel() >= _MIDDLE_LEVEL))] + [0.0] * len(restarts)
    if proposal is not None:
        kernels.append(proposal)
        handicaps.append(_UNFITTED)
    errors = [error + handicap for error, handicap in zip(predicted_errors(level, kernels), handicaps, strict=True)]
    order = sorted(range(len(kernels)), key=errors.__getitem__)
    winner = kernels[order[0]]
    close = (kernels[i] for i in order[1:] if errors[i] < errors[order[0]] + _HOPELESS)
    runner_up = next((kernel for kernel in close if shapes.mismatch(kernel, winner)[0] > _UNLIKE), winner)
    return [kernels[i] for i in order], [winner, runner_up]


def features_of(level: Level, kernel: Tensor, room: int) -> Tensor:
    """The logarithms of what FEATURES names."""
    trial = Trial(level, kernel, room)

    def squared_slopes(scene: Tensor) -> Tensor:
        shown = level.curve.values(scene.clamp_max(_BRIGHTEST)) / level.spread
        return differences(shown)[trial.frame].square().sum(0)

    cartoon = trial.cartoon(_EDGE_PENALTY)
    unit = level.curve.slope(trial.observed.clamp_max(1)) * level.spread
    errors = (trial.canvas.residual(trial.blurred(cartoon))[0, 0] / unit)[trial.frame].square()
    edges = (squared_slopes(cartoon) / _FULL_EDGE**2).clamp_max(1).mean()
    misfit = errors.mean()
    usual_misfit = (avg_pool2d(errors[None], _CELL) + _CELL_FLOOR).log().mean().exp()
    cost = misfit + _EDGE_PENALTY * edges
    ripples = squared_slopes(trial.linear).mean()
    of_trial = torch.stack([edges + 1e-3, misfit, usual_misfit, cost, ripples]).to(kernel)
    concentration = kernel.square().sum()
    area = kernel.relu().sqrt().sum()
    features = torch.cat([of_trial, torch.stack([concentration, area])])
    log_cepstrum = level.cepstrum.misfits(kernel[None])[0, :1].to(kernel)
    return torch.cat([log_cepstrum, (features + 1e-6).log()])


def predicted_errors(level: Level, kernels: list[Tensor]) -> list[float]:
    """For each kernel, about the logarithm of its error, up to a constant."""
    by_name = fitted(__package__, "ranking.json")
    weights = kernels[0].new_tensor([by_name[name] for name in FEATURES])
    room = max(map(len, kernels))
    return [float(features_of(level, kernel, room) @ weights) for kernel in kernels]


def best_of(level: Level, kernels: list[Tensor]) -> Tensor:
    if len(kernels) == 1:
        return kernels[0]
    errors = predicted_errors(level, kernels)
    return kernels[errors.index(min(errors))]
