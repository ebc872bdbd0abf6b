"""Whether a picture is shaken although it has sharp edges, and whether a kernel is worth restoring with."""

from collections.abc import Iterator

from torch import Tensor

from . import _kernel_shape as shapes
from ._echoes import Echoes
from ._judge import WEIGHTS, traits_of
from ._paths import best_path
from ._pyramid import Pyramid
from ._trial import Level

_SCALES, _WINDOW, _SMALLEST = (1, 0.5, 0.25), 352, 80  # a blur shows best where it is 10 to 25 pixels long
_ECHO_WEIGHT, _RIPPLE_WEIGHT, _OFFSET = 3.8, 1.24, -1.9  # a logistic fit on 61 simulated photographs


def explained(pyramid: Pyramid, kernel: Tensor) -> float:
    """The logarithm of the share of the cepstrum that the kernel leaves, at the scale where that is least."""
    return min(
        _left(echoes, shapes.trimmed(shapes.rescaled(kernel, scale, int(len(kernel) * scale) + 3 | 1)))
        for scale, echoes in _echoes(pyramid)
    )


def explained_by_a_path(pyramid: Pyramid) -> float:
    """The same for the best smooth path, which takes a tenth of a search's time."""
    return min(_left(echoes, best_path(echoes)) for _, echoes in _echoes(pyramid))


def doubt_about(pyramid: Pyramid, level: Level, kernel: Tensor) -> float:
    """The log odds that a kernel is useless: it explains little of the spectrum, and adds ripples to a restoration."""
    added = traits_of(level, kernel, len(kernel)) - traits_of(level, kernel.new_ones(1, 1), len(kernel))
    ripples = float(added[list(WEIGHTS).index("ripples")])
    return _ECHO_WEIGHT * explained(pyramid, kernel) + _RIPPLE_WEIGHT * ripples + _OFFSET


def _echoes(pyramid: Pyramid) -> Iterator[tuple[float, Echoes]]:
    for scale in _SCALES:
        if scale == 1 or scale * min(pyramid.layers.shape[1:]) >= _SMALLEST:
            yield scale, pyramid.level(scale, _WINDOW).echoes


def _left(echoes: Echoes, kernel: Tensor) -> float:
    return float(echoes.misfits(kernel[None])[0, 0] - echoes.misfits(kernel.new_ones(1, 1, 1))[0, 0])
