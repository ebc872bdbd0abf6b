"""Examples for the gain network from the bench: what the real search returns, with its own kinds of error."""

from collections.abc import Iterator

import numpy as np
import torch
from _blind_bench.kinds import aligned, best_softened
from _blind_bench.store import Searched
from torch import Tensor
from torch.nn.functional import avg_pool2d

from _training.gain_examples import SIDE, Example
from torchvip.imaging._blind._gain import CELL, scale_for, spread_of
from torchvip.imaging._blind._layers import reduced
from torchvip.imaging._blur import mirrored

_RIM = 10  # pixels: an aligned scene wraps around there
_HOPELESS = 5.0  # dB behind the best candidate: the choice restores no such one


def rivals(entry: Searched, rng: np.random.Generator) -> Iterator[Example]:
    """For windows that about cover the photograph, the stacked examples of its candidates."""
    assert entry.candidates
    _, blurred, sharp, cover, _ = entry.sample
    input_error = blurred - aligned(sharp, blurred)
    maps = []
    spreads = []
    for candidate, stored, gain in zip(entry.candidates, entry.images, entry.gains, strict=True):
        if gain < max(entry.gains) - _HOPELESS and candidate.outline is None:
            continue
        image = stored.float()
        # Outside an outline the result is filled in, and says nothing of its place.
        scene = aligned(sharp, image) if candidate.outline is None else sharp
        result_error = best_softened(image, scene) - scene
        squares = torch.stack([input_error, result_error, input_error - result_error]).square().mean(1)
        maps.append(torch.cat([blurred.mean(0)[None], image.mean(0)[None], squares, cover[None]]))
        spreads.append(spread_of(candidate.blur_of(blurred)))
    scale = scale_for(float(np.median(spreads)))
    stack = torch.stack([_at_least_a_window(reduced(one[:, _RIM:-_RIM, _RIM:-_RIM], scale)) for one in maps])
    rows, columns = stack.shape[2:]
    for _ in range(round(rows * columns / SIDE**2)):
        top, left = (int(rng.integers(side - SIDE + 1)) for side in (rows, columns))
        pictures, squares, share = stack[..., top : top + SIDE, left : left + SIDE].split([2, 3, 1], 1)
        parts = (pictures, avg_pool2d(squares, CELL).sqrt(), avg_pool2d(share, CELL), scale * torch.tensor(spreads))
        yield Example(*(part.half() for part in parts))


def _at_least_a_window(maps: Tensor) -> Tensor:
    return mirrored(maps, 0, 0, [max(side, SIDE) for side in maps.shape[1:]])
