"""The adaptive prior: a quadratic form whose weights come from a pilot picture."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._model import inner
from ._blocks import SIZE, BlockFrame, BlockGrid

_NEIGHBOURS = [(down, across) for down in range(3) for across in range(-2, 3) if (down, across) > (0, 0)]
_SELF_LINK = 0.15  # keeps a pixel that is like none of its neighbours from being tied to them


@dataclass(frozen=True)
class AdaptiveWeights:
    blocks: float
    floor: float  # the least deviation that a coefficient is expected to have
    chroma_floor: float
    borrowed: float  # the share of brightness's power that colour may expect in the same coefficient
    pairs: float
    chroma_pairs: float
    likeness: float  # the distance at which two pilot patches stop counting as alike


class Adaptive:
    """R(w) = sum of u_j c_j(w)^2 / 2 + sum of a_pq (w_p - w_q)^2 / 2, in an opponent colour basis.

    c_j runs over the non-constant DCT coefficients of overlapping blocks, with u_j = blocks / (v_j + floor^2), where
    v_j is the pilot's power in and next to that coefficient. p and q are pixels at most two apart, and a_pq is large
    where the pilot looks alike around both. The first sum keeps texture, and the second keeps edges clean.
    """

    def __init__(self, pilot: Tensor, weights: AdaptiveWeights) -> None:
        self.frame = BlockFrame(pilot)
        flat = self.frame.pad(pilot)
        self.stiffness = [self._stiffness(grid, flat, weights) for grid in self.frame.grids]
        self.links, self.degree = self._links(flat, weights)
        self.gain = torch.full((len(pilot), 1), weights.chroma_pairs, dtype=pilot.dtype, device=pilot.device)
        self.gain[0] = weights.pairs
        brightness = weights.blocks / weights.floor**2, weights.pairs
        colour = weights.blocks / weights.chroma_floor**2, weights.chroma_pairs
        self.stiffest = brightness, colour if len(pilot) > 1 else brightness

    def curvature(self, roughness: Tensor) -> Tensor:
        # A slow wave has variance (SIZE^2 - 1) / 12 times its roughness within a block.
        within = (roughness * (SIZE**2 - 1) / 12).clamp_max(1)
        between = roughness.clamp_max(1)
        return torch.stack([1.1 * block * within + 1.5 * pair * between for block, pair in self.stiffest])

    def _stiffness(self, grid: BlockGrid, flat: Tensor, weights: AdaptiveWeights) -> Tensor:
        frame = self.frame
        channels = self.frame.channels
        power = grid.analyse(flat).square_().view(-1, SIZE, frame.wide)
        power[:, 0, ::SIZE] = 0
        # A pilot's single coefficient is a noisy guess of its power: mix in the neighbouring frequencies.
        index = torch.arange(SIZE, device=flat.device)
        distance = (index[:, None] - index).abs()
        spread = 0.5 * (distance == 0).to(flat.dtype) + 0.25 * (distance == 1).to(flat.dtype)
        power = torch.bmm(spread.expand(len(power), -1, -1), power).view(-1, 2 * SIZE) @ torch.block_diag(
            spread, spread
        )
        power = power.view(channels, -1, frame.wide)
        power[1:].add_(power[:1], alpha=weights.borrowed).add_(weights.chroma_floor**2)
        power[:1].add_(weights.floor**2)
        stiffness = power.reciprocal_().mul_(weights.blocks / len(frame.grids) * frame.coverage(grid))
        stiffness[:, ::SIZE, ::SIZE] = 0
        return stiffness.view(-1, 2 * SIZE)

    def _links(self, flat: Tensor, weights: AdaptiveWeights) -> tuple[list[tuple[int, Tensor]], Tensor]:
        """Per offset in the flat canvas, the weight of each pixel's link; and each pixel's total, which is near one."""
        width = self.frame.wide
        planes = self.frame.canvas(flat).flatten(1)
        inside = self.frame.inside(flat).flatten()
        raw = []
        total = torch.full_like(inside, _SELF_LINK)
        for down, across in _NEIGHBOURS:
            offset = down * width + across
            distance = (planes[:, offset:] - planes[:, :-offset]).square_().sum(0)
            for stride in (1, width):
                pairs = distance + distance.roll(stride)
                distance = distance.add_(pairs.roll(stride)).add_(pairs.roll(-2 * stride))  # patches of 5 x 5
            link = distance.div_(25 * weights.likeness**2).add_(1).pow_(-2).square_()
            link.mul_(inside[offset:]).mul_(inside[:-offset])
            _add_to_both_ends(total, link, offset)
            raw.append((offset, link))
        scale = total.rsqrt_()
        degree = torch.zeros_like(inside)
        for offset, link in raw:
            _add_to_both_ends(degree, link.mul_(scale[offset:]).mul_(scale[:-offset]), offset)
        return raw, degree

    def accumulate(self, w: Tensor, gradient: Tensor) -> Tensor:
        flat = self.frame.pad(w)
        pulled = torch.zeros_like(flat)
        planes = self.frame.canvas(flat).flatten(1)
        sums = self.frame.canvas(pulled).flatten(1)
        sums.addcmul_(self.degree, planes)
        for offset, link in self.links:
            sums[:, offset:].addcmul_(link, planes[:, :-offset], value=-1)
            sums[:, :-offset].addcmul_(link, planes[:, offset:], value=-1)
        sums.mul_(self.gain)
        for grid, stiffness in zip(self.frame.grids, self.stiffness, strict=True):
            grid.add_synthesis(grid.analyse(flat).mul_(stiffness), pulled)
        value = inner(flat, pulled) / 2
        gradient.add_(self.frame.fold(pulled))
        return value


def _add_to_both_ends(total: Tensor, link: Tensor, offset: int) -> None:
    total[offset:] += link
    total[:-offset] += link
