"""The choice among the candidates for an unknown blur, on plain numbers."""

import itertools

import pytest

from torchvip.imaging._blind import Attempt, choose, is_worth_searching, shipped_rule
from torchvip.imaging._blind._survey import Signs

SHARP = Signs(edge_width=0.7, line=0.1, path=0.0, trails=0.0, blurred=0.0, moved=0.0)
SHAKEN = SHARP._replace(edge_width=3.0, blurred=0.9, moved=0.9)
GAINS = {"plain gain": 1.0, "blend": -0.5, "blend gain": 1.0, "subject's gain": 1.0}
RULE = shipped_rule()._replace(merits={"merit": 1.0}, gains=GAINS, least_gain=0.5)


def plain(gain, is_visible=True):
    return Attempt(gain, is_visible, is_blended=False)


def chosen(candidates, signs=SHAKEN, **options):
    """Each candidate is a merit and its attempts. Also returns the merits of those that were restored."""
    restored = []

    def attempts_with(index):
        restored.append(candidates[index][0])
        return candidates[index][1]

    evidence = [{"merit": merit, "subject": attempts[0].is_blended} for merit, attempts in candidates]
    return choose(signs, evidence, attempts_with, RULE, **options), restored


def test_the_order_of_the_candidates_does_not_matter_and_only_the_leaders_are_restored():
    for order in itertools.permutations([(3.0, [plain(1)]), (2.6, [plain(0)]), (2.5, [plain(2)]), (2.4, [plain(9)])]):
        choice, restored = chosen(order)
        assert (choice.outcome, order[choice.candidate][0], sorted(restored)) == ("restored", 2.5, [2.5, 2.6, 3.0])


def test_a_subject_is_restored_whatever_its_merit():
    others = [(merit, [plain(1)]) for merit in (3.0, 2.0, 1.0)]
    choice, restored = chosen([*others, (-5.0, [Attempt(4, True, True)])])
    assert (choice.candidate, restored) == (3, [3.0, 2.0, 1.0, -5.0])


@pytest.mark.parametrize("apart", ["roll", "trail", "subject"])
def test_single_kernels_compete_on_a_window_and_only_their_winner_is_restored_whole(apart):
    evidence = [{"merit": merit, "subject": False} for merit in (3.0, 2.0, 2.5)]
    evidence[2][apart] = True
    restored = []

    def of_whole(index):
        restored.append(index)
        return [plain([9, 2, 1][index])]

    choice = choose(SHAKEN, evidence, of_whole, RULE, of_window=lambda index: [plain([4, 5][index])])
    assert (choice.candidate, choice.attempt.gain, sorted(restored)) == (1, 2, [1, 2])


@pytest.mark.parametrize(("blended_gain", "is_blended"), [(2.4, False), (3.0, True)])
def test_a_blend_must_lead(blended_gain, is_blended):
    assert chosen([(0, [plain(2), Attempt(blended_gain, True, True)])])[0].attempt.is_blended == is_blended


def test_candidates_compete_unblended_and_only_the_winner_may_be_blended():
    choice, restored = chosen([(0, [plain(1), Attempt(9, True, True)]), (1, [plain(2), Attempt(3, True, True)])])
    assert (choice.candidate, choice.attempt.gain, sorted(restored)) == (1, 3, [0, 1])


@pytest.mark.parametrize("attempt", [plain(0.4), plain(5, is_visible=False)])
def test_restored_needs_a_gain_and_a_visible_change(attempt):
    assert [chosen([(0, [attempt])], signs)[0].outcome for signs in (SHAKEN, SHARP)] == ["failed", "unchanged"]


def test_a_failure_names_its_strongest_sign_and_what_to_try():
    reason = chosen([(0, [plain(0)])], SHARP._replace(edge_width=1e3))[0].reason
    assert reason.startswith("its edges are soft")
    assert "try a crop" in reason


@pytest.mark.parametrize("signs", [SHAKEN, SHARP._replace(line=0.9)])
def test_a_kernel_size_that_is_too_small_is_named(signs):
    assert "try a size of 9 or more" in chosen([(0, [plain(5)])], signs, needed_size=9)[0].reason


@pytest.mark.parametrize("sign", [{"edge_width": 1.2}, {"blurred": 0.9, "moved": 0.9}, {"trails": 3.0}])
def test_any_plain_sign_of_blur_is_searched(sign):
    assert not is_worth_searching(SHARP, shipped_rule())
    assert is_worth_searching(SHARP._replace(**sign), shipped_rule())
