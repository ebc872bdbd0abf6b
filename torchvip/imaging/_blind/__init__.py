"""Finds an unknown blur.

`_survey` looks for signs of blur. `_candidates` runs the estimators: `_search`, `_refine`, `_roll`, `_marks` and
`_tone`. `_evidence` measures each candidate, `_gain` assesses a restoration, and `_choice` decides.
"""

from ._candidates import findings, slight_softness
from ._choice import choose, is_worth_searching, shipped_rule
from ._evidence import evidence
from ._gain import Attempt, assessed
from ._pyramid import richest_window
from ._survey import Survey, surveyed
from ._tone import estimate_gamma, expected_gamma

__all__ = [
    "Attempt",
    "Survey",
    "assessed",
    "choose",
    "estimate_gamma",
    "evidence",
    "expected_gamma",
    "findings",
    "is_worth_searching",
    "richest_window",
    "shipped_rule",
    "slight_softness",
    "surveyed",
]
