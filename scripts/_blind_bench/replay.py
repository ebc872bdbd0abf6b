"""Reduces a stored search to plain numbers, and replays the choice on them."""

import hashlib
import json
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import torch

from _blind_bench.kinds import MEANT_TO_STAY, score
from _blind_bench.store import HOST, Searched, load
from torchvip import imaging
from torchvip.imaging._blind import Attempt, assessed, choose, evidence, is_worth_searching, window_for
from torchvip.imaging._blind._candidates import Candidate
from torchvip.imaging._blind._choice import Rule, suits_window
from torchvip.imaging._blind._evidence import Window
from torchvip.imaging._blind._survey import Signs
from torchvip.imaging._varying import stretched

SLIGHT = 0.3  # dB: a smaller gain or loss is not seen
# When one of these changes, the numbers are taken anew.
_MEASURING_FILES = (
    "_evidence.py",
    "_gain.py",
    "_layers.py",
    "_pyramid.py",
    "_spectrum.py",
    "_trials.py",
    "shapes.py",
    "gain.npz",
)


class Option(NamedTuple):
    """A candidate, with the true gain of each of its attempts."""

    source: str
    gamma: float
    features: dict[str, float]
    attempts: list[Attempt]
    gains: list[float]
    on_window: list[Attempt] | None = None  # unless the picture is too small, or the candidate does not suit one


class Case(NamedTuple):
    kind: str
    is_curved: bool
    signs: Signs | None
    options: list[Option]  # none if it was not searched

    @property
    def is_blurred(self) -> bool:
        return self.kind not in MEANT_TO_STAY

    @property
    def best_gain(self) -> float:
        """What a choice that knew the truth would gain."""
        return max([0.0, *(gain for option in self.options for gain in option.gains)]) * self.is_blurred


class Verdict(NamedTuple):
    outcome: str
    gain: float = 0.0  # the true one
    restorations: int = 0


def case_in(path: Path) -> Case:
    """Of a stored photograph. The numbers are kept in a JSON file beside it."""
    folder = resources.files("torchvip.imaging._blind")
    digest = hashlib.sha256(b"".join((folder / name).read_bytes() for name in _MEASURING_FILES)).hexdigest()
    kept = path.with_suffix(".json")
    if not kept.exists() or json.loads(kept.read_text())["digest"] != digest:
        kept.with_suffix(".part").write_text(json.dumps({"digest": digest, "case": _case_of(load(path))}))
        kept.with_suffix(".part").replace(kept)
    kind, is_curved, signs, rows = json.loads(kept.read_text())["case"]
    return Case(kind, is_curved, signs and Signs(*signs), [_option_in(row) for row in rows])


def _option_in(row: list) -> Option:
    option = Option(*row)
    on_window = option.on_window and [Attempt(*one) for one in option.on_window]
    return option._replace(attempts=[Attempt(*one) for one in option.attempts], on_window=on_window)


def _case_of(entry: Searched) -> Case:
    kind, blurred, sharp, _, gamma = entry.sample
    if not entry.survey or not entry.candidates:
        return Case(kind, gamma != 1, entry.survey.signs if entry.survey else None, [])
    before = score(blurred, sharp)
    options = []
    measured = evidence(blurred, list(entry.candidates), HOST)
    window = window_for(blurred, list(entry.candidates))
    for candidate, features, half, gain in zip(entry.candidates, measured, entry.images, entry.gains, strict=True):
        image = half.float()
        attempts, weight = assessed(blurred, image, candidate.blur_of(blurred), HOST)
        blend_gain = score(torch.lerp(blurred, image, stretched(weight, blurred)), sharp) - before
        gains = [blend_gain if attempt.is_blended else gain for attempt in attempts]
        on_window = _attempts_on(window, blurred, candidate) if window and suits_window(features) else None
        options.append(Option(candidate.source, candidate.gamma, features, attempts, gains, on_window))
    return Case(kind, gamma != 1, entry.survey.signs, options)


def _attempts_on(window: Window, picture: torch.Tensor, candidate: Candidate) -> list[Attempt]:
    part = window.cut(picture)
    blur = window.blur_of(candidate, part)
    return assessed(part, imaging.deblur(part, blur).image, blur, HOST)[0]


def verdict_on(case: Case, rule: Rule) -> Verdict:
    if not case.signs or not is_worth_searching(case.signs, rule):
        return Verdict("unchanged")
    if not case.options:  # it looked too sharp for a stored search, so the search would cost time and find nothing
        return Verdict("unchanged", restorations=1)
    restored = []

    def of_window(index: int) -> list[Attempt]:
        return case.options[index].on_window or []

    def of_whole(index: int) -> list[Attempt]:
        restored.append(index)
        return case.options[index].attempts

    features = [option.features for option in case.options]
    has_window = any(option.on_window for option in case.options)
    choice = choose(case.signs, features, of_whole, rule, of_window=of_window if has_window else None)
    option = case.options[choice.candidate]
    gain = option.gains[option.attempts.index(choice.attempt)] if choice.outcome == "restored" else 0.0
    return Verdict(choice.outcome, gain, len(restored))
