"""Restores a picture whose blur is unknown: tries the candidates, and keeps what the gain network expects to help."""

from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from ._blind import Assessment, assessed, candidates, shapes, surveyed
from ._known import KnownBlurRestorer, blended
from ._restoration import Restoration
from ._solves import Report
from ._varying import VaryingBlur

_LEAST_GAIN = 0.5  # dB, as predicted: with less, the picture is left as it is
_CLEAR_GAIN = 1.0  # with less, further candidates are tried
_LATER_HANDICAP = 0.2  # dB: later candidates are the less reliable ones
_BLEND_LEAD = 0.2  # dB: a blend must win by this, since a plain result can be repeated from its kernel alone
_PARTIAL = (0.05, 0.85)  # shares of the frame between which a blur counts as a subject's
_SEARCH_SHARE = 0.6  # of the time, about


class _Attempt(NamedTuple):
    result: Restoration  # not yet blended
    assessment: Assessment

    @property
    def needs_blend(self) -> bool:
        has_outline = self.result.blur.outline is not None
        return has_outline or self.assessment.blended_gain > self.assessment.gain + _BLEND_LEAD

    @property
    def gain(self) -> float:
        return self.assessment.blended_gain if self.needs_blend else self.assessment.gain


class _Progress:
    """The number of attempts is not known beforehand, so each takes most of the share that is left."""

    def __init__(self, report: Report) -> None:
        self._report = report
        self._done = 0.0

    def next_part(self, share: float) -> Report:
        start = self._done
        self._done += share * (1 - start)
        end = self._done
        return lambda done: self._report(start + done * (end - start))


def restore_blindly(
    restorer: KnownBlurRestorer, picture: Tensor, mask: Tensor | None, size: int | None, force: bool, report: Report
) -> Restoration:
    agreed = restorer.tiling.ranks.agreed
    device = restorer.tiling.device
    survey = agreed(lambda: surveyed(picture, device))
    if survey is None or not (survey.is_suspect or force):
        return restorer.unchanged(picture, mask)
    progress = _Progress(report)

    def attempted(blur: VaryingBlur) -> _Attempt:
        result = restorer.with_varying_blur(picture, blur, mask, progress.next_part(0.6))
        return _Attempt(result, agreed(lambda: assessed(picture, result.image, shapes.spread(result.kernel), device)))

    blurs = candidates(picture, survey, restorer.gamma, size, device, progress.next_part(_SEARCH_SHARE))
    best = attempted(agreed(lambda: next(blurs)))
    while best.gain < _CLEAR_GAIN and (blur := agreed(lambda: next(blurs, None))):
        attempt = attempted(blur)
        if attempt.gain > best.gain + _LATER_HANDICAP:
            best = attempt
    if best.needs_blend:
        outline = best.assessment.outline
        if _PARTIAL[0] < float(outline.mean()) < _PARTIAL[1]:  # without the sharp parts, no ripples spread from them
            best = max(best, attempted(replace(best.result.blur, outline=outline)), key=lambda attempt: attempt.gain)
    report(1)

    if best.gain >= _LEAST_GAIN:
        return _finished(best, picture)
    if force:
        result = _finished(best, picture) if best.result.blur.outline is not None else _plain(best.result)
        return replace(result, outcome="failed" if survey.is_suspect else "restored")
    if survey.looks_blurred:
        return replace(best.result, image=picture.clamp(0, 1), outcome="failed", blur=None)
    return restorer.unchanged(picture, mask)


def _finished(attempt: _Attempt, picture: Tensor) -> Restoration:
    if not attempt.needs_blend:
        return _plain(attempt.result)
    return blended(attempt.result, picture, replace(attempt.result.blur, weight=attempt.assessment.weight))


def _plain(result: Restoration) -> Restoration:
    """One kernel for the whole frame is no varying blur."""
    return replace(result, blur=None) if result.blur.kernels.shape[:2] == (1, 1) else result
