"""Restores a picture whose blur is unknown: surveys it, finds candidates, and carries out the choice among them."""

from dataclasses import replace

from torch import Tensor

from . import _blind as blind
from ._known import KnownBlurRestorer, blended
from ._restoration import Restoration
from ._solves import Report, share_of

_SEARCH_SHARE = 0.7  # of the time, about
_DOUBLED = "it is print under a long blur, but no estimate explains its spectrum; try a larger crop, or give the blur"


def restore_blindly(
    restorer: KnownBlurRestorer, picture: Tensor, mask: Tensor | None, size: int | None, force: bool, report: Report
) -> Restoration:
    survey = restorer.tiling.ranks.agreed(lambda: blind.surveyed(picture, restorer.tiling.device))
    if survey is None:
        return restorer.unchanged(picture, mask)
    result = None
    if blind.is_worth_searching(survey.signs, blind.shipped_rule()):
        result = _as_print_or_photograph(restorer, picture, mask, survey, size, report)

    if result is None and force:
        kernel = blind.slight_softness(survey).to(picture)
        result = restorer.with_kernels(picture, kernel[None, None], mask, lambda _: None)
    elif result is None:
        result = restorer.unchanged(picture, mask)
    elif result.outcome == "failed" and not force:
        result = replace(result, image=picture.clamp(0, 1), blur=None)
    report(1)
    return result


def _as_print_or_photograph(
    restorer: KnownBlurRestorer,
    picture: Tensor,
    mask: Tensor | None,
    survey: blind.Survey,
    size: int | None,
    report: Report,
) -> Restoration | None:
    """The gain network takes doubled letters for sharp ones, so on a page the spectrum vouches for a kernel."""
    if survey.line.is_clear:  # the spectrum gives a straight motion more exactly than any fit
        return _searched(restorer, picture, mask, survey, size, report)
    gamma = restorer.given_gamma(picture)
    page = restorer.tiling.ranks.agreed(lambda: blind.searched_print(picture, gamma, size, restorer.tiling.device))
    if page is not None and page.shows(page.kernel):
        kernels = page.kernel.to(picture)[None, None]
        return replace(restorer, gamma=page.gamma).with_kernels(picture, kernels, mask, share_of(report, 1, 2))
    result = _searched(restorer, picture, mask, survey, size, report)
    if page is None or result is None or result.outcome != "restored" or not page.is_long:
        return result
    return result if page.shows(result.kernel.cpu()) else replace(result, outcome="failed", reason=_DOUBLED)


def _searched(
    restorer: KnownBlurRestorer,
    picture: Tensor,
    mask: Tensor | None,
    survey: blind.Survey,
    size: int | None,
    report: Report,
) -> Restoration | None:
    """The chosen candidate's restoration, or None if the picture is sharp after all."""
    agreed = restorer.tiling.ranks.agreed
    device = restorer.tiling.device
    given = restorer.given_gamma(picture)
    found = agreed(
        lambda: blind.candidates_in(picture, survey, given, size, device, lambda done: report(_SEARCH_SHARE * done))
    )
    window = agreed(lambda: blind.window_for(picture, found))
    results: dict[int, tuple[Restoration, Tensor]] = {}

    def of_window(index: int) -> list[blind.Attempt]:
        assert window
        part = window.cut(picture)
        visible = None if mask is None else window.cut(mask[None].to(picture.dtype))[0] > 0.5
        blur = window.blur_of(found[index], part)
        noise = restorer.noise and restorer.noise * window.scale
        result = replace(restorer, boundary="open", noise=noise).with_varying_blur(part, blur, visible, lambda _: None)
        return agreed(lambda: blind.assessed(part, result.image, blur, device))[0]

    def of_whole(index: int) -> list[blind.Attempt]:
        # The number of attempts is not known beforehand, so each takes half of the share that is left.
        left = (1 - _SEARCH_SHARE) / 2 ** len(results)
        blur = found[index].blur_of(picture)
        result = restorer.with_varying_blur(picture, blur, mask, lambda done: report(1 - left * (1 - done / 2)))
        attempts, weight = agreed(lambda: blind.assessed(picture, result.image, blur, device))
        results[index] = result, weight
        return attempts

    evidence = agreed(lambda: blind.evidence(picture, found, device))
    needed_size = survey.least_extent if size and size < survey.least_extent else None
    rule = blind.shipped_rule()
    choice = blind.choose(survey.signs, evidence, of_whole, rule, needed_size, of_window if window else None)
    if choice.outcome == "unchanged":
        return None
    result, weight = results[choice.candidate]
    if choice.attempt.is_blended:
        result = blended(result, picture, replace(result.blur, weight=weight))
    elif result.blur.kernels.shape[:2] == (1, 1):  # one kernel for the whole frame is no varying blur
        result = replace(result, blur=None)
    return replace(result, outcome=choice.outcome, reason=choice.reason)
