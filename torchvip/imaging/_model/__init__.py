"""The fractional variational inequality: misfit, tone curve, noise and tiles."""

from ._canvas import BRIGHTEST, Canvas, frame_on, laid_out
from ._channels import has_unlike_channels
from ._fill import filled, spans_of
from ._fractional import FractionalModel, Numerator, numerator_of
from ._highlights import Highlights, highlights_on
from ._margins import inside_bars, outside_empty_corners
from ._measures import Measure, measured
from ._misfit import Misfit, continued
from ._prior import Prior, inner
from ._ringing import RingingGuard
from ._spectrum import WHITE, Detail, detail, detail_tensors, measure
from ._start import warmed
from ._stuck import without_stuck_pixels
from ._tiles import Tile, even_tiles, grid_tiles, tiles
from ._tone import ToneCurve

__all__ = [
    "BRIGHTEST",
    "WHITE",
    "Canvas",
    "Detail",
    "FractionalModel",
    "Highlights",
    "Measure",
    "Misfit",
    "Numerator",
    "Prior",
    "RingingGuard",
    "Tile",
    "ToneCurve",
    "continued",
    "detail",
    "detail_tensors",
    "even_tiles",
    "filled",
    "frame_on",
    "grid_tiles",
    "has_unlike_channels",
    "highlights_on",
    "inner",
    "inside_bars",
    "laid_out",
    "measure",
    "measured",
    "numerator_of",
    "outside_empty_corners",
    "spans_of",
    "tiles",
    "warmed",
    "without_stuck_pixels",
]
