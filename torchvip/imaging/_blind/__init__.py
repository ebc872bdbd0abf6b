"""Finds an unknown blur.

`_survey` looks for signs of blur. `_candidates` runs the estimators: `_search`, `_refine`, `_roll`, `_marks` and
`_tone`. `_evidence` measures each candidate, `_gain` assesses a restoration, and `_choice` decides. A page of print
goes to `_print` first, which fits its kernel by `_ink`.
"""

from ._candidates import candidates_in, slight_softness
from ._choice import choose, is_worth_searching, shipped_rule
from ._evidence import evidence, window_for
from ._gain import Attempt, assessed
from ._print import searched_print
from ._pyramid import even_part
from ._survey import Survey, surveyed
from ._tone import estimate_gamma, expected_gamma

__all__ = [
    "Attempt",
    "Survey",
    "assessed",
    "candidates_in",
    "choose",
    "estimate_gamma",
    "even_part",
    "evidence",
    "expected_gamma",
    "is_worth_searching",
    "searched_print",
    "shipped_rule",
    "slight_softness",
    "surveyed",
    "window_for",
]
