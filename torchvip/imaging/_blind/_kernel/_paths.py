"""The smooth path of a camera that a picture's spectrum shows best, found by drawing, choosing and varying paths."""

import numpy as np
import torch
from torch import Tensor

from .._trials import Cepstrum, shapes

_SIDE = 33  # pixels: a longer path is found at a coarser level
_HALF_LENGTHS = (4, 13)
_BENDS = (1, 0.35, 0.22, 0.1)  # the usual sizes of a path's Legendre coefficients, from the straight one on
_MOMENTS = 48  # points along a path
_HALF_WIDTH = 1.25  # the pixels to each side that one of them covers
_FIRST_DRAWS = 896
_LATER_DRAWS = 128
_GENERATIONS = ((16, 0.8), (8, 0.6), (4, 0.45), (2, 0.35))  # the paths that are kept, and the pixels that they move by


def best_path(cepstrum: Cepstrum) -> Tensor:
    """A kernel on the host. It may be the true one's mirror image."""
    rng = np.random.default_rng(0)
    paths = rng.normal(size=(_FIRST_DRAWS, len(_BENDS), 2)) * np.array(_BENDS)[:, None]
    straight = np.linalg.norm(paths[:, :1], axis=2, keepdims=True).clip(0.8)  # a smaller one leaves a loop
    paths *= rng.uniform(*_HALF_LENGTHS, straight.shape) / straight
    scores = np.concatenate([cepstrum.scores(_drawn(part)) for part in np.split(paths, _FIRST_DRAWS // _LATER_DRAWS)])
    for kept, move in _GENERATIONS:
        best = scores.argsort()[:kept]
        varied = rng.normal(paths[best].repeat(_LATER_DRAWS // kept, 0), move)
        paths = np.concatenate([paths[best], varied])
        scores = np.append(scores[best], cepstrum.scores(_drawn(varied)))
    return shapes.trimmed(shapes.centred(_drawn(paths[[scores.argmin()]])[0]))


def _drawn(paths: np.ndarray) -> Tensor:
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, _MOMENTS), len(_BENDS))[:, 1:]
    places = torch.from_numpy(basis @ paths).float().clamp(-(_SIDE // 2), _SIDE // 2)
    pixels = shapes.offsets(places.new_empty(_SIDE))
    rows, columns = (1 - (places[..., None] - pixels).abs() / _HALF_WIDTH).relu_().unbind(2)
    kernels = rows.transpose(1, 2) @ columns
    return kernels / kernels.sum((1, 2), keepdim=True)
