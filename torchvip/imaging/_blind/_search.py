"""The search for a kernel, coarse to fine: at each level the leader meets challengers, and the judge keeps two."""

from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from . import _kernel_shape as shapes
from ._fit import RIDGE, fit_of
from ._judge import best_of, verdicts
from ._networks import EdgeNetwork
from ._paths import best_path
from ._pyramid import SMALLEST_KERNEL, ZOOM, Pyramid, tidied, with_room
from ._streaks import LENGTHS, streaks
from ._trial import Level, Trial

# In pixels. A small level has no useful spectrum. From the middle size on rounds are dear, and the judge is less
# sure. At a large level, challengers lost more than they won in simulations.
_SMALL_LEVEL, _MIDDLE_LEVEL, _LARGE_LEVEL = 9_000, 40_000, 70_000
_ROUNDS = 3
_UNLIKE = 0.04  # the runner-up must differ from the winner by this mismatch
_LEAD = 0.1  # a challenger must win by this: in simulations, narrower wins were mostly wrong
_UNTRIED = 0.15  # the judge overrates the clean shape of a kernel that no round has fitted to the picture
_HOPELESS = 0.4  # a runner-up that is further behind is dropped
_WORTH_TRYING = 0.1  # by how much an outsider may explain the spectrum less well than the leader
_SHORTEST_OUTSIDER = 0.65  # of the leader's length: a fine level cannot overrule the length that coarser ones saw
_GAP, _BRIDGE = 0.1, 0.25  # a path is broken where it is fainter than this share of its peak; and a bridge's mass


class Style(NamedTuple):
    """How a candidate is improved. Each settles in valleys of its own."""

    price: float  # of an edge
    ridge: float
    evenness: float  # the start is raised to this power, which brings back a long path's faint parts
    thinness: float = 1.0  # a factor on the fit's target: the simplex then cuts off the haze


_PLAIN, _EVEN, _THIN = Style(1.5e-3, RIDGE, 1.0), Style(1.5e-3, 2 * RIDGE, 0.7), Style(4e-3, RIDGE, 0.85, 1.12)


class Stage(NamedTuple):
    scale: float
    level: Level
    kernels: list[Tensor]  # the best first


def stages(network: EdgeNetwork, pyramid: Pyramid, largest: int) -> Iterator[Stage]:
    """Each level's candidates for a kernel of at most `largest` pixels, up to the picture's own scale."""
    kept = [pyramid.layers.new_ones(1, 1)]
    for scale, limit in pyramid.scales(largest):
        start, *rivals = (with_room(kernel, ZOOM, limit) for kernel in kept)
        level = pyramid.level_for(scale, len(start))
        pixels, outsider, starts = level.light.numel(), None, []
        rounds = _ROUNDS if pixels < _MIDDLE_LEVEL else _ROUNDS - 1
        leader = improved(network, level, start, rounds)
        if rivals and pixels < _LARGE_LEVEL:
            starts = [(shapes.bridged(start, _GAP, _BRIDGE), _EVEN), (rivals[0], _THIN)]
            if pixels < _SMALL_LEVEL:  # a fresh start, since an early mistake would be handed down to all finer levels
                starts.append((shapes.resized(start.new_ones(1, 1), len(start)), _PLAIN))
            elif (outsider := _outsider(pyramid, scale, level, leader, limit)) is not None:
                starts.append((outsider, _PLAIN))
            elif pixels < _MIDDLE_LEVEL:  # a path and its mirror image blur alike but for their phase
                starts.append((start.flip(0, 1), _PLAIN))
        challengers = [improved(network, level, kernel, rounds, style) for kernel, style in starts]
        kernels, kept = _judged(level, leader, challengers, outsider)
        yield Stage(scale, level, kernels)


def followed(network: EdgeNetwork, pyramid: Pyramid, history: list[Stage], largest: int) -> Tensor:
    """The first stage's leader, taken through these stages' scales on another pyramid, without challengers."""
    kernel = history[0].kernels[0]
    for stage in history:
        kernel = with_room(kernel, 1 if stage is history[0] else ZOOM, round(largest * stage.scale))
        kernel = improved(network, pyramid.level_for(stage.scale, len(kernel)), kernel, _ROUNDS - 1)
    return kernel


def improved(network: EdgeNetwork, level: Level, kernel: Tensor, rounds: int, style: Style = _PLAIN) -> Tensor:
    kernel = kernel**style.evenness / (kernel**style.evenness).sum()
    for _ in range(rounds):
        fit = fit_of(network, Trial(level, kernel), style.price)
        kernel = tidied(fit._replace(target=style.thinness * fit.target).kernel(kernel, style.ridge))
    return kernel


def _outsider(pyramid: Pyramid, scale: float, level: Level, leader: Tensor, limit: int) -> Tensor | None:
    """A lamp's streak or a path from the spectrum, for when the leader has collapsed to a blob."""
    shortest, longest = SMALLEST_KERNEL if scale == 1 else LENGTHS[0], min(LENGTHS[1], limit)
    marks = streaks(pyramid.reduced(scale)[0], shortest, longest) if longest >= shortest else []
    options = [[mark] for mark in marks]
    if scale < 1 and longest >= shortest:
        path = best_path(level.echoes).to(leader)
        options.append([path, path.flip(0, 1)])
    bar = level.echoes.scores(leader[None]) + _WORTH_TRYING
    hopeful = [
        with_room(kernel, 1, limit)
        for option in options
        if _length(option[0]) > _SHORTEST_OUTSIDER * _length(leader)
        and all(shapes.mismatch(kernel, leader)[0] > _UNLIKE for kernel in option)
        and level.echoes.scores(option[0][None]) < bar
        for kernel in option
    ]
    return best_of(level, hopeful) if hopeful else None


def _length(kernel: Tensor) -> float:
    """The deviation along the long axis, of the kernel's square, in which haze counts for little."""
    return shapes.axes(kernel.square() / kernel.square().sum())[1]


def _judged(
    level: Level, leader: Tensor, challengers: list[Tensor], outsider: Tensor | None
) -> tuple[list[Tensor], list[Tensor]]:
    """All kernels in order, and the two that go on to the next level."""
    kernels = [leader, *challengers] + ([] if outsider is None else [outsider])
    scores = verdicts(level, kernels) if challengers else [0.0]
    scores[0] -= _LEAD if level.light.numel() < _MIDDLE_LEVEL else 2 * _LEAD
    scores[-1] += 0 if outsider is None else _UNTRIED
    best, *rest = order = sorted(range(len(kernels)), key=scores.__getitem__)
    rivals = (kernels[i] for i in rest if scores[i] < scores[best] + _HOPELESS)
    rival = next((kernel for kernel in rivals if shapes.mismatch(kernel, kernels[best])[0] > _UNLIKE), kernels[best])
    return [kernels[i] for i in order], [kernels[best], rival]
