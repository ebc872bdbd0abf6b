"""The last stage of the blind estimate: where a picture is blurred, and whether restoring it helps."""

from ._assessment import Assessment, assessed, blur_maps, detail_map, outline_of
from ._network import CELL, GainNetwork, Prediction, inputs_for
from ._sharpness import SHARP_WIDTH, edge_width

__all__ = [
    "CELL",
    "SHARP_WIDTH",
    "Assessment",
    "GainNetwork",
    "Prediction",
    "assessed",
    "blur_maps",
    "detail_map",
    "edge_width",
    "inputs_for",
    "outline_of",
]
