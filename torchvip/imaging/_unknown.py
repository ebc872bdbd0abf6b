"""Restores a picture whose blur is unknown: tries the candidates, and keeps what the gain network expects to help."""

from dataclasses import replace
from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import max_pool2d

from ._blind import Assessment, Candidate, Survey, assessed, candidates, shapes, slight_softness, surveyed
from ._known import KnownBlurRestorer, blended
from ._restoration import Restoration
from ._solves import Report
from ._varying import stretched

# The gains are predicted ones, in dB.
_LEAST_GAIN = 0.5  # with less, the picture is left as it is
_CLEAR_GAIN = 1.0  # with less, a blend and further candidates are tried
_LEAST_GAIN_IF_DOUBTFUL = 1.3  # if only the motion network sees a blur, as it may in fur or grass
_LEAST_LEAD = 0.2  # by which a less reliable candidate must win
# A clear line is kept for the whole frame down to this gain. The network takes restored print for ripples, but a
# sharp ground loses far more.
_LINE_SLACK = -1.5
_PARTIAL = (0.05, 0.85)  # shares of the frame between which a blur counts as a subject's
_MOTION_RAMP = (0.6, 0.9)  # probabilities of motion, between which a subject is faded in
_SEARCH_SHARE = 0.6  # of the time, about


class _Attempt(NamedTuple):
    result: Restoration  # not yet blended
    assessment: Assessment
    is_evident: bool  # as the candidate was
    may_blend: bool

    @property
    def needs_blend(self) -> bool:
        """A plain result that clearly helps is kept. On generated pictures, blending those lost as much as it won."""
        return self.result.blur.outline is not None or (self.may_blend and self.assessment.gain < _CLEAR_GAIN)

    @property
    def gain(self) -> float:
        return self.assessment.blended_gain if self.needs_blend else self.assessment.gain

    @property
    def surplus(self) -> float:
        """The gain beyond the least that is worth having."""
        return self.gain - (_LEAST_GAIN if self.is_evident else _LEAST_GAIN_IF_DOUBTFUL)


class _Progress:
    """The number of attempts is not known beforehand, so each takes most of the share that is left."""

    def __init__(self, report: Report) -> None:
        self._report = report
        self._done = 0.0
        self._shown = 0.0

    def next_part(self, share: float) -> Report:
        start = self._done
        self._done += share * (1 - start)
        end = self._done
        return lambda done: self._show(start + done * (end - start))

    def _show(self, done: float) -> None:
        self._shown = max(self._shown, done)  # the search may go on after its first candidate's restoration
        self._report(self._shown)


def restore_blindly(
    restorer: KnownBlurRestorer, picture: Tensor, mask: Tensor | None, size: int | None, force: bool, report: Report
) -> Restoration:
    survey = restorer.tiling.ranks.agreed(lambda: surveyed(picture, restorer.tiling.device))
    if survey is None:
        return restorer.unchanged(picture, mask)
    progress = _Progress(report)
    best = _best_attempt(restorer, picture, mask, survey, size, progress) if survey.is_suspect else None
    if best and best.surplus >= 0 and not (size and size < survey.least_extent):
        result = _finished(best, picture, survey)
    elif best and best.is_evident and (survey.is_sure or force):
        result = replace(best.result, outcome="failed", blur=None, image=picture.clamp(0, 1))
        if force:
            attempt = _plain(best.result) if best.result.blur.outline is None else _finished(best, picture, survey)
            result = replace(attempt, outcome="failed")
    elif force:
        kernel = slight_softness(survey).to(picture)
        result = restorer.with_kernels(picture, kernel[None, None], mask, progress.next_part(1))
    else:
        result = restorer.unchanged(picture, mask)
    report(1)
    return result


def _best_attempt(
    restorer: KnownBlurRestorer,
    picture: Tensor,
    mask: Tensor | None,
    survey: Survey,
    size: int | None,
    progress: _Progress,
) -> _Attempt:
    agreed = restorer.tiling.ranks.agreed
    device = restorer.tiling.device

    def attempted(candidate: Candidate, is_line: bool = False) -> _Attempt:
        result = restorer.with_varying_blur(picture, candidate.blur, mask, progress.next_part(0.6))
        assessment = agreed(lambda: assessed(picture, result.image, shapes.spread(result.kernel), device))
        return _Attempt(result, assessment, candidate.is_evident, may_blend=candidate.is_evident or is_line)

    remaining = candidates(picture, survey, restorer.gamma, size, device, progress.next_part(_SEARCH_SHARE))
    best = attempted(agreed(lambda: next(remaining)), is_line=survey.line is not None)
    if survey.line is not None and survey.subject is None and best.surplus >= 0 and best.assessment.gain > _LINE_SLACK:
        return best._replace(assessment=best.assessment._replace(gain=best.gain), may_blend=False)
    if best.result.blur.kernels.shape[:2] != (1, 1) and best.assessment.gain < _CLEAR_GAIN:
        even = attempted(agreed(lambda: next(remaining)))  # a doubtful roll must beat the one kernel, which comes next
        best = best if best.gain > even.gain + _LEAST_LEAD else even
    while (best.gain < _CLEAR_GAIN or best.surplus < 0) and (candidate := agreed(lambda: next(remaining, None))):
        attempt = attempted(candidate)
        if attempt.surplus > best.surplus + _LEAST_LEAD:
            best = attempt
    outline = best.assessment.outline
    if not survey.is_soft and best.needs_blend and _PARTIAL[0] < float(outline.mean()) < _PARTIAL[1]:
        # With the sharp parts masked, no ripples spread from them.
        masked = attempted(Candidate(replace(best.result.blur, outline=outline), best.is_evident))
        best = max(best, masked, key=lambda attempt: attempt.gain)
    return best


def _finished(attempt: _Attempt, picture: Tensor, survey: Survey) -> Restoration:
    if not attempt.needs_blend:
        return _plain(attempt.result)
    weight = attempt.assessment.weight
    if attempt.result.blur.outline is not None:  # a cell on the subject's rim is partly ground
        inside = attempt.assessment.outline
        if survey.subject is not None and survey.is_sure:  # a ground that is out of focus looks blurred too
            low, high = _MOTION_RAMP
            inside = inside * ((stretched(survey.moved, weight[None]) - low) / (high - low)).clamp(0, 1)
        weight = weight * -max_pool2d(-inside[None], 3, 1, 1)[0]
    return blended(attempt.result, picture, replace(attempt.result.blur, weight=weight))


def _plain(result: Restoration) -> Restoration:
    """One kernel for the whole frame is no varying blur."""
    return replace(result, blur=None) if result.blur.kernels.shape[:2] == (1, 1) else result
