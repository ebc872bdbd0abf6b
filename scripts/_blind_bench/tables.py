"""What the choice gains by kind of photograph, and what each of its parts is worth."""

import statistics
from collections.abc import Callable

from _benchmarks.reporting import Row

from _blind_bench.kinds import KINDS
from _blind_bench.replay import SLIGHT, Case, Option, verdict_on
from torchvip.imaging._blind._candidates import SOURCES
from torchvip.imaging._blind._choice import Rule

_NEVER = 1e3  # dB: no gain makes up for this


def by_kind(cases: list[Case], rule: Rule) -> list[Row]:
    blurred = [case for case in cases if case.is_blurred]
    groups = {kind: [case for case in cases if case.kind == kind] for kind in KINDS}
    groups["blurred, with a tone curve"] = [case for case in blurred if case.is_curved]
    groups["blurred, without one"] = [case for case in blurred if not case.is_curved]
    groups["all blurred"] = blurred
    return [_row_of(kind, group, rule) for kind, group in groups.items() if group]


def _row_of(kind: str, cases: list[Case], rule: Rule) -> Row:
    verdicts = [verdict_on(case, rule) for case in cases]
    outcomes = [verdict.outcome for verdict in verdicts]
    gain = statistics.mean(verdict.gain for verdict in verdicts)
    best = statistics.mean(case.best_gain for case in cases)
    return {
        "kind": kind,
        "pictures": len(cases),
        "gain": round(gain, 2),
        "best": round(best, 2),
        "lost": round(best - gain, 2),
        **{outcome: outcomes.count(outcome) for outcome in ("restored", "failed", "unchanged")},
        "helped": sum(verdict.gain > SLIGHT for verdict in verdicts),
        "harmed": sum(verdict.gain < -SLIGHT for verdict in verdicts),
    }


def by_part(cases: list[Case], rule: Rule) -> list[Row]:
    """The choice with one part taken out, and nothing fitted again."""

    def keeping(is_kept: Callable[[Option], bool]) -> list[Case]:
        return [case._replace(options=list(filter(is_kept, case.options))) for case in cases]

    def without(source: str) -> list[Case]:
        return keeping(lambda option: option.source != source)

    whole_only = [case._replace(options=[one._replace(on_window=None) for one in case.options]) for case in cases]
    unblended = rule._replace(gains={**rule.gains, "blend": -_NEVER})
    trusting = rule._replace(restored=1, gains={"plain": _NEVER})
    variants = {
        "nothing": (cases, rule),
        **{f"candidate: {source}": (without(source), rule) for source in SOURCES},
        "the tone network": (cases, rule._replace(merits={**rule.merits, "curve": 0})),
        "the runners-up": (cases, rule._replace(restored=1)),
        "the window": (whole_only, rule),
        "the blend of a whole frame": (cases, unblended),
        "the gain network": (cases, trusting),
    }
    whole = _gains_by_kind(cases, rule)
    rows = []
    for part, (own_cases, own_rule) in variants.items():
        blurred = _row_of(part, [case for case in own_cases if case.is_blurred], own_rule)
        losses = {kind: whole[kind] - gain for kind, gain in _gains_by_kind(own_cases, own_rule).items()}
        worst = max(losses, key=losses.__getitem__)
        spoilt = sum(verdict_on(case, own_rule).outcome == "restored" for case in own_cases if not case.is_blurred)
        row: Row = {"without": part, "gain": blurred["gain"], "harmed": blurred["harmed"], "sharp changed": spoilt}
        rows.append(row | ({"worst kind": worst, "lost on it": round(losses[worst], 2)} if losses[worst] else {}))
    return rows


def _gains_by_kind(cases: list[Case], rule: Rule) -> dict[str, float]:
    groups = {kind: [case for case in cases if case.kind == kind and case.is_blurred] for kind in KINDS}
    return {kind: statistics.mean(verdict_on(one, rule).gain for one in own) for kind, own in groups.items() if own}
