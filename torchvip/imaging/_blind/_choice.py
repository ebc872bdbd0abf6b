"""The one choice: whether to search, which candidate to keep, and what to call the outcome.

It works on plain numbers, so `scripts/bench_blind.py` replays it on stored searches, and fits `choice.json`.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from .._weights import fitted
from ._gain import Attempt
from ._marks import POSSIBLE_SCORE
from ._survey import Signs

Features = Mapping[str, float]
Attempts = Callable[[int], Sequence[Attempt]]  # restores with the candidate at this place in the evidence

_SEEN = {
    "softness": "its edges are soft",
    "blurred": "its detail is blurred",
    "moved": "a part of it moved",
    "line": "its spectrum shows a straight motion",
    "path": "its spectrum shows a shake",
    "trails": "its lights leave trails",
}
_GAIN_UNIT = 2.0  # dB: beyond it a gain counts by its logarithm
_LEAST_WIDTH = 0.8  # pixels: sharper edges say no more


class Rule(NamedTuple):
    """The weights of three linear models, and their thresholds."""

    signs: Features  # for the log odds that a picture has a blur that was not meant
    merits: Features  # for a candidate's gain in dB before it is restored, up to a constant of its picture
    gains: Features  # for an attempt's true gain, `compressed`
    least_odds: float  # a picture with less is searched only if it has a plain sign
    sure_odds: float  # with less, a picture that nothing helps is taken as sharp
    least_gain: float  # with less expected, the picture is left as it is
    restored: int = 3  # candidates, by merit: on the bench, a fourth gains less than 0.1 dB


class Choice(NamedTuple):
    outcome: str
    candidate: int  # its place in the evidence
    attempt: Attempt
    reason: str | None = None


def shipped_rule() -> Rule:
    return Rule(**fitted(__package__, "choice.json"))


def weighed(features: Features, weights: Features) -> float:
    return sum(weight * features.get(name, 0.0) for name, weight in weights.items())


def sign_features(signs: Signs) -> dict[str, float]:
    """Each is about zero in a sharp picture, and grows with the blur."""
    return {
        "constant": 1.0,
        "softness": math.log(max(signs.edge_width / _LEAST_WIDTH, 1)),
        "blurred": math.sqrt(signs.blurred),
        "moved": math.sqrt(signs.moved),
        "line": max(signs.line - POSSIBLE_SCORE, 0),
        "path": max(-signs.path, 0),
        "trails": math.log1p(max(signs.trails, 0)),
    }


def is_worth_searching(signs: Signs, rule: Rule) -> bool:
    return signs.are_plain or weighed(sign_features(signs), rule.signs) > rule.least_odds


def merit_features(evidence: Features, signs: Signs) -> dict[str, float]:
    """A line counts for more where the survey saw it clearly."""
    return {**evidence, "clear line": evidence.get("line", 0) * sign_features(signs)["line"]}


def compressed(gain: float) -> float:
    """Errors in a large gain matter less, and are larger."""
    return _GAIN_UNIT * math.asinh(gain / _GAIN_UNIT)


def gain_features(attempt: Attempt, evidence: Features, signs: Signs, merits: Features) -> dict[str, float]:
    """The gain network errs in its own way on each kind of attempt, and does not see the spectrum."""
    if evidence["subject"]:
        clarity = evidence.get("subject line", 0) * sign_features(signs)["line"]
        return {"subject": 1.0, "subject's gain": compressed(attempt.gain), "subject's clear line": clarity}
    kind = "blend" if attempt.is_blended else "plain"
    merit = weighed(merit_features(evidence, signs), merits)
    return {kind: 1.0, f"{kind} gain": compressed(attempt.gain), f"{kind} merit": merit}


def choose(
    signs: Signs,
    evidence: Sequence[Features],
    of_whole: Attempts,
    rule: Rule,
    needed_size: int | None = None,
    of_window: Attempts | None = None,
) -> Choice:
    """`evidence` has an entry for each candidate.

    `needed_size` is the blur's least extent, if the caller has limited the kernels to less. With `of_window`, the
    single kernels first compete on a window, and only the best of them restores the whole picture.
    """

    def expected(index: int, attempt: Attempt) -> float:
        return weighed(gain_features(attempt, evidence[index], signs, rule.merits), rule.gains)

    def after_round(indices: list[int], rivals: list[int], attempts_of: Attempts) -> list[int]:
        """Only the best of the rivals stays. They compete unblended, since a blend hides a wrong kernel's faults."""
        if len(rivals) < 2:
            return indices
        plain = [(index, one) for index in rivals for one in attempts_of(index) if not one.is_blended]
        winner, _ = max(plain, key=lambda entry: expected(*entry))
        return [index for index in indices if index == winner or index not in rivals]

    of_whole = functools.cache(of_whole)  # a round's winner is asked for again, and must not be restored twice
    finalists = worth_restoring(signs, evidence, rule)
    if of_window:
        finalists = after_round(finalists, [one for one in finalists if suits_window(evidence[one])], of_window)
    finalists = after_round(finalists, [one for one in finalists if not _is_local(evidence[one])], of_whole)
    attempts = [(index, attempt) for index in finalists for attempt in of_whole(index)]
    index, attempt = max(attempts, key=lambda entry: expected(*entry))
    if attempt.is_visible and expected(index, attempt) >= rule.least_gain and needed_size is None:
        return Choice("restored", index, attempt)
    is_surely_blurred = signs.are_plain and weighed(sign_features(signs), rule.signs) > rule.sure_odds
    if is_surely_blurred or needed_size is not None:
        return Choice("failed", index, attempt, _reason(signs, rule, needed_size))
    return Choice("unchanged", index, attempt)


def worth_restoring(signs: Signs, evidence: Sequence[Features], rule: Rule) -> list[int]:
    """The few candidates of most merit, and those that trials misjudge: a subject's, and a trail of clipped lights."""
    exempt = [index for index, features in enumerate(evidence) if _is_local(features)]
    merits = [weighed(merit_features(features, signs), rule.merits) for features in evidence]
    ranked = sorted(set(range(len(evidence))) - set(exempt), key=merits.__getitem__, reverse=True)
    return ranked[: rule.restored] + exempt


def suits_window(evidence: Features) -> bool:
    """A roll gains in the frame's corners, which a window may miss."""
    return not (evidence.get("roll") or _is_local(evidence))


def _is_local(evidence: Features) -> bool:
    """A subject gains where it is, and a trail around the lights."""
    return bool(evidence["subject"] or evidence.get("trail"))


def _reason(signs: Signs, rule: Rule, needed_size: int | None) -> str:
    features = sign_features(signs)
    seen = _SEEN[max(_SEEN, key=lambda name: rule.signs[name] * features[name])]
    if needed_size is not None:
        return f"{seen}, and the blur is longer than the kernel size; try a size of {needed_size} or more"
    return f"{seen}, but no estimate is predicted to help; try a crop of one evenly blurred part, or give the blur"
