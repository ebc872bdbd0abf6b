"""Fits the rule of the choice: three linear models by regression, and then each threshold by what it earns."""

import numpy as np
from scipy import ndimage, optimize, special

from _blind_bench.replay import SLIGHT, Case, Verdict, verdict_on
from torchvip.imaging._blind._choice import (
    Rule,
    compressed,
    gain_features,
    merit_features,
    sign_features,
    worth_restoring,
)

_SIGNS_RIDGE = 0.02
_RIDGE = 0.5
_FAR_BEHIND = 4.0  # dB: it does not matter by how much more a candidate trails the best
_STEP = 0.1
_RANGES = {
    "least_odds": (-4.0, 1.0),
    "sure_odds": (0.0, 5.0),
    "least_gain": (0.0, 2.0),
}
_SMOOTHING = 0.08  # of a range: the middle of a plateau is safer than a peak that one picture makes
_ROUNDS = 3

# What is set against a picture's gain, in dB.
_SPOILT = 3.0  # a picture that was meant to stay is changed
_FALSE_PROMISE = 0.5  # "restored" without a gain
_HARM = 1.5
_FALSE_ALARM = 1.0  # "failed" for a picture that was meant to stay
_MISSED = 0.3  # "unchanged" for a blurred one
_SEARCH = 0.15  # the wait
_RESTORATION = 0.03


def fitted_rule(cases: list[Case]) -> Rule:
    least_odds, sure_odds, least_gain = ((low + high) / 2 for low, high in _RANGES.values())
    rule = Rule(_sign_weights(cases), _merit_weights(cases), {}, least_odds, sure_odds, least_gain)
    rule = rule._replace(gains=_gain_weights(cases, rule))
    for name in [*_RANGES] * _ROUNDS:
        low, high = _RANGES[name]
        values = np.arange(low, high + _STEP / 2, _STEP).round(2).tolist()
        trials = [Rule(**rule._asdict() | {name: value}) for value in values]
        earned = [sum(_worth(case, verdict_on(case, trial)) for case in cases) for trial in trials]
        rule = trials[ndimage.gaussian_filter1d(earned, _SMOOTHING * len(values), mode="nearest").argmax()]
    return rule


def _worth(case: Case, verdict: Verdict) -> float:
    wait = _SEARCH * (verdict.restorations > 0) + _RESTORATION * verdict.restorations
    if not case.is_blurred:
        return -wait - {"restored": _SPOILT, "failed": _FALSE_ALARM, "unchanged": 0}[verdict.outcome]
    if verdict.outcome != "restored":
        return -wait - _MISSED * (verdict.outcome == "unchanged")
    return verdict.gain - wait - _FALSE_PROMISE * (verdict.gain < SLIGHT) - _HARM * (verdict.gain < -SLIGHT)


def _sign_weights(cases: list[Case]) -> dict[str, float]:
    """A logistic regression, in which no sign of blur can count against a blur."""
    rows = [sign_features(case.signs) for case in cases if case.signs]
    table = np.array([list(row.values()) for row in rows])
    sides = np.array([1.0 if case.is_blurred else -1.0 for case in cases if case.signs])

    def loss(weights: np.ndarray) -> float:
        return -special.log_expit(sides * (table @ weights)).sum() + _SIGNS_RIDGE * weights @ weights

    bounds = [(None if name == "constant" else 0, None) for name in rows[0]]
    weights = optimize.minimize(loss, np.zeros(len(bounds)), bounds=bounds).x
    return dict(zip(rows[0], weights.round(2).tolist(), strict=True))


def _merit_weights(cases: list[Case]) -> dict[str, float]:
    """From the features and the gains, both less their means within each picture."""
    rows = []
    targets = []
    for case in cases:
        whole = [option for option in case.options if not option.features["subject"]]
        if case.signs and case.is_blurred and whole:
            own = [merit_features(option.features, case.signs) for option in whole]
            means = {name: np.mean([row.get(name, 0) for row in own]) for name in set().union(*own) - {"subject"}}
            rows += [{name: row.get(name, 0) - mean for name, mean in means.items()} for row in own]
            gains = np.array([option.gains[0] for option in whole])
            gains = gains.clip(gains.max() - _FAR_BEHIND)
            targets += list(gains - gains.mean())
    return _ridge_weights(rows, targets)


def _gain_weights(cases: list[Case], rule: Rule) -> dict[str, float]:
    """From the attempts that the choice meets."""
    rows = []
    targets: list[float] = []
    for case in cases:
        if case.signs and case.options:
            for index in worth_restoring(case.signs, [option.features for option in case.options], rule):
                _, _, features, attempts, gains, _ = case.options[index]
                rows += [gain_features(attempt, features, case.signs, rule.merits) for attempt in attempts]
                targets += map(compressed, gains)
    return _ridge_weights(rows, targets)


def _ridge_weights(rows: list[dict[str, float]], targets: list[float]) -> dict[str, float]:
    names = sorted(set().union(*rows))
    table = np.array([[row.get(name, 0) for name in names] for row in rows]).reshape(len(rows), len(names))
    weights = np.linalg.solve(table.T @ table + _RIDGE * np.eye(len(names)), table.T @ targets)
    return dict(zip(names, weights.round(2).tolist(), strict=True))
