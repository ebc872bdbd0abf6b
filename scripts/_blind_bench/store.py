"""What the real search finds in a photograph of the bench, with each candidate's restoration, in one file."""

from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from _blind_bench.kinds import Sample, score
from torchvip import imaging
from torchvip.imaging._blind._candidates import Candidate, candidates_in
from torchvip.imaging._blind._marks import Line
from torchvip.imaging._blind._survey import Signs, Survey, surveyed

HOST = torch.device("cpu")


class Searched(NamedTuple):
    sample: Sample
    survey: Survey | None
    candidates: tuple[Candidate, ...] = ()  # none if it was not searched
    images: tuple[Tensor, ...] = ()  # each candidate's restoration, in half precision
    gains: tuple[float, ...] = ()  # and its true gain in dB


def with_survey(sample: Sample) -> Searched:
    return Searched(sample, surveyed(sample.blurred, HOST))


def with_search(entry: Searched) -> Searched:
    assert entry.survey
    _, blurred, sharp, *_ = entry.sample
    found = candidates_in(blurred, entry.survey, None, None, HOST, lambda _: None)
    images = [imaging.deblur(blurred, one.blur_of(blurred)).image for one in found]
    before = score(blurred, sharp)
    gains = tuple(score(image, sharp) - before for image in images)
    return entry._replace(candidates=tuple(found), images=tuple(image.half() for image in images), gains=gains)


def save(record: object, path: Path) -> None:
    """No file is ever half written."""
    torch.save(record, path.with_suffix(".tmp"))
    path.with_suffix(".tmp").replace(path)


def load(path: Path) -> Searched:
    with torch.serialization.safe_globals([Searched, Sample, Survey, Signs, Line, Candidate]):
        return torch.load(path, weights_only=True)
