import json

import bench_blind
import numpy as np
import pytest
import torch
import train_blind
from _benchmarks.photos import photograph
from _blind_bench import kinds, store, tables
from _blind_bench.fit import fitted_rule
from _blind_bench.replay import Case, Option, verdict_on
from helpers import save
from scipy import ndimage

from torchvip.imaging._blind import Attempt
from torchvip.imaging._blind._survey import Signs


def test_the_score_forgives_a_shift_and_measures_noise():
    sharp = photograph("camera", zoom=0.25)
    spectrum = ndimage.fourier_shift(np.fft.fft2(sharp[0].numpy()), (2.25, -3.5))
    shifted = torch.from_numpy(np.fft.ifft2(spectrum).real).float()[None]
    assert kinds.score(shifted + 0.01 * torch.randn_like(sharp), sharp) == pytest.approx(40, abs=1)


def made_up_case(rng, number):
    """The feature "tell" is half the gain, the other is noise, and the predictions are 1 dB too high."""
    is_blurred = number % 3 > 0
    gains = rng.normal(1.5 if is_blurred else -2, 1, 4).tolist()
    features = [{"subject": 0, "tell": gain / 2, "noise": rng.normal()} for gain in gains]
    options = [Option("search", 1, f, [Attempt(g + 1, True, False)], [g]) for f, g in zip(features, gains, strict=True)]
    signs = Signs(2 if is_blurred else 0.9, 0, 0, 0, 0, 0)
    return Case("shake" if is_blurred else "sharp", False, signs, options)


def test_the_fit_finds_what_tells_the_gain_and_loses_nothing():
    rng = np.random.default_rng(0)
    cases = [made_up_case(rng, number) for number in range(60)]
    rule = fitted_rule(cases)
    assert rule.merits == pytest.approx({"tell": 2, "noise": 0, "clear line": 0}, abs=0.1)
    assert {verdict_on(case, rule).outcome for case in cases if not case.is_blurred} == {"unchanged"}
    assert tables.by_kind(cases, rule)[-1]["lost"] < 0.05


def test_a_second_run_and_the_gain_network_read_what_the_first_run_stored(tmp_path, monkeypatch):
    for name in ("coffee", "chelsea"):
        save(tmp_path / f"{name}.png", photograph(name, size=290))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(kinds, "ROUND", ("shake", "defocus"))
    monkeypatch.setattr(kinds, "_SIDES", (128, 129))
    arguments = [".", "--count", "2", "--out", "store"]
    bench_blind.main([*arguments, "--json", "first.json", "--fit", "rule.json"])
    monkeypatch.setattr(store, "with_search", None)
    bench_blind.main([*arguments, "--json", "second.json", "--rule", "rule.json"])
    first, second = (json.loads((tmp_path / f"{name}.json").read_text())["rows"] for name in ("first", "second"))
    assert first == second
    assert first[0]["best"] >= first[0]["gain"] > 0

    train_blind.main([".", "gain", "--bench", "store", "--steps", "1", "--examples", "1"])
    assert np.load("results/blind/gain/weights.npz")["body.tail.weight"].any()


@pytest.mark.parametrize("arguments", [["--count", "0"], ["--part", "3", "2"], ["--rule", "missing.json"], ["missing"]])
def test_bad_usage_is_refused(arguments):
    with pytest.raises(SystemExit, match="2"):
        bench_blind.main(arguments)
