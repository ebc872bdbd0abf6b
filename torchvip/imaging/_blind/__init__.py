"""An unknown blur, by stage: whether there is one, one kernel, its variation over the frame, and whether it helps."""

from ._candidates import Candidate, candidates, slight_softness
from ._gain import Assessment, assessed
from ._survey import Survey, surveyed
from ._tone import estimate_gamma, expected_gamma
from ._trials import richest_window, shapes

__all__ = [
    "Assessment",
    "Candidate",
    "Survey",
    "assessed",
    "candidates",
    "estimate_gamma",
    "expected_gamma",
    "richest_window",
    "shapes",
    "slight_softness",
    "surveyed",
]
