"""Photon counts as people look at them: each channel on its own scale, from above, plane by plane and from the side."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torchvip import imaging

from .scene import Scene
from .volumes import Counted, Stack

_WHITE_SHARE = 0.001  # of a projection's pixels
_GAMMA = 0.7  # faint parts stay visible beside the peaks
_MOST_PLANES = 64  # that the report stores of each channel
_TALLEST = 2048  # pixels of a view from the side


class Shown(NamedTuple):
    """One channel, before or after, with its scale. Restored peaks are higher, so each has a white of its own."""

    planes: list[Tensor]
    top: Tensor  # the maximum over the planes
    black: float
    white: float

    @classmethod
    def of(cls, images: Sequence[Tensor], stack: Stack) -> "Shown":
        planes = [images[page][stack.band] for page in stack.pages]
        top = planes[0].clone()
        for plane in planes[1:]:
            torch.maximum(top, plane, out=top)
        black = min(float(np.quantile(plane.numpy(), _WHITE_SHARE)) for plane in planes)
        return cls(planes, top, black, float(np.quantile(top.numpy(), 1 - _WHITE_SHARE)))

    def scaled(self, values: Tensor) -> Tensor:
        return ((values - self.black) / max(self.white - self.black, 1e-12)).clamp_(0, 1).pow_(_GAMMA)

    def from_the_side(self, stretch: float) -> Tensor:
        """The maximum along Y, with the planes `stretch` pixels apart."""
        rows = torch.stack([plane.amax(0) for plane in self.planes])
        height = min(max(round(stretch * len(rows)), 1), _TALLEST)
        return self.scaled(interpolate(rows[None, None], (height, rows.shape[1]), mode="bilinear")[0, 0])


class StackViews:
    """Of the first time point."""

    def __init__(self, counted: Counted, voxel: Sequence[float] | None) -> None:
        self._counted = counted
        firsts = {stack.channel: stack for stack in reversed(counted.stacks)}
        self._stacks = [firsts[channel] for channel in sorted(firsts)]
        self._before = self._shown([scene.blurred for scene in counted.scenes])
        self._after = self._shown([result.image for result in counted.results])
        z, _, x = voxel or counted.scenes[0].picture.layout.spacing or (1, 1, 1)
        self._stretch = z / x
        self.channels = len(self._stacks)
        depth = len(self._stacks[0].pages)
        self.planes: list[int] = np.linspace(0, depth - 1, min(depth, _MOST_PLANES)).round().astype(int).tolist()

    def _shown(self, images: Sequence[Tensor]) -> list[Shown]:
        return [Shown.of(images, stack) for stack in self._stacks]

    def overview(self) -> tuple[Scene, imaging.Restoration]:
        """All channels from above, as one picture."""
        scenes = self._counted.scenes
        originals = [scene.original for scene in scenes if scene.original is not None]
        original = self._merged(self._shown(originals)) if originals else None
        scene = replace(scenes[0], blurred=self._merged(self._before), original=original)
        return scene, replace(self._counted.results[0], image=self._merged(self._after))

    def _merged(self, channels: list[Shown]) -> Tensor:
        tops = torch.stack([channel.scaled(channel.top) for channel in channels])
        return tops if len(tops) == len(self._counted.scenes[0].blurred) else tops.amax(0, keepdim=True)

    def pictures(self) -> Iterator[tuple[str, Tensor]]:
        """Each with the name under which the report's script looks for it."""
        for side, channels in (("before", self._before), ("after", self._after)):
            for number, channel in enumerate(channels):
                yield f"c{number}_xy_{side}", channel.scaled(channel.top)
                if len(self.planes) > 1:
                    yield f"c{number}_xz_{side}", channel.from_the_side(self._stretch)
                    for plane in self.planes:
                        yield f"c{number}_z{plane}_{side}", channel.scaled(channel.planes[plane])
