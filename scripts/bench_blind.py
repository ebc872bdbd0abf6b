"""The bench for unknown blur: what the choice among the candidates gains and loses, by kind of photograph.

It draws seeded photographs, and stores every candidate that the search returns with its true gain. That takes about
20 s a photograph. A later run reads what is stored, so another rule is tried in seconds. Gains are in dB.

Runs with the same --out and another --part can share the work. Delete --out after a change to an estimator.
"""

import argparse
import json
import warnings
from pathlib import Path

from _benchmarks.reporting import print_hardware, print_table, write_json
from _blind_bench import store, tables
from _blind_bench.fit import fitted_rule
from _blind_bench.kinds import MEANT_TO_STAY, ROUND, sample
from _blind_bench.replay import case_in
from _training.scenes import SUFFIXES, Scenes
from skimage import data
from tqdm import tqdm

from torchvip import ConvergenceWarning
from torchvip.imaging._blind import is_worth_searching, shipped_rule
from torchvip.imaging._blind._choice import Rule

PHOTOGRAPHS = ("astronaut.png", "camera.png", "chelsea.png", "coffee.png", "motorcycle_left.png", "rocket.jpg")
SPARE_ODDS = 1.0  # sharp pictures this far below the gate are searched too, so that a fit can move it


def stored(paths: list[Path], seed: int, numbers: range, folder: Path) -> list[Path]:
    """The files of these photographs. Those that are missing are drawn and searched."""
    folder.mkdir(parents=True, exist_ok=True)
    files = {number: folder / f"{number:04d}.pt" for number in numbers}
    missing = [number for number, file in files.items() if not file.exists()]
    scenes = Scenes(paths)
    lenient = shipped_rule()._replace(least_odds=shipped_rule().least_odds - SPARE_ODDS)
    for number in tqdm(missing, "search", disable=not missing, mininterval=1):
        entry = store.with_survey(sample(scenes, seed, number))
        is_blurred = entry.sample.kind not in MEANT_TO_STAY
        if entry.survey and (is_blurred or is_worth_searching(entry.survey.signs, lenient)):
            entry = store.with_search(entry)
        store.save(entry, files[number])
    return list(files.values())


def parser_of_options() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, nargs="?", help="sharp photographs; by default six of scikit-image's")
    parser.add_argument("--count", type=int, default=8 * len(ROUND), help="of simulated photographs")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--out", type=Path, help="the store; by default results/bench_blind/FOLDER_SEED")
    parser.add_argument("--part", type=int, nargs=2, default=(1, 1), metavar=("K", "N"), help="every Nth, from the Kth")
    parser.add_argument("--rule", type=Path, metavar="FILE", help="try this rule in place of the shipped choice.json")
    parser.add_argument("--fit", type=Path, metavar="FILE", help="fit a rule, try it, and write it here")
    parser.add_argument("--json", type=Path, metavar="FILE", help="write the tables' rows here")
    return parser


def main(arguments: list[str] | None = None) -> None:
    parser = parser_of_options()
    options = parser.parse_args(arguments)
    first, step = options.part
    if not 1 <= first <= min(step, options.count) or options.seed < 0:
        parser.error("--count must be at least 1, --seed at least 0, and in --part K N, K from 1 to N and to --count")
    paths = [Path(data.data_dir) / name for name in PHOTOGRAPHS]
    if options.folder:
        paths = sorted(path for path in options.folder.glob("*") if path.suffix.lower() in SUFFIXES)
    if not paths:
        parser.error(f"{options.folder} holds no pictures")
    try:
        rule = Rule(**json.loads(options.rule.read_text(encoding="utf-8"))) if options.rule else shipped_rule()
    except (OSError, ValueError, TypeError) as error:
        parser.error(f"--rule: {options.rule} is not a file like choice.json ({error})")

    warnings.simplefilter("ignore", ConvergenceWarning)  # a wrong candidate's solve may stall
    print_hardware()
    name = options.folder.resolve().name if options.folder else "scikit-image"
    out = options.out or Path("results/bench_blind") / f"{name}_{options.seed}"
    files = stored(paths, options.seed, range(first - 1, options.count, step), out)
    cases = [case_in(file) for file in tqdm(files, "measure", mininterval=1, delay=1)]
    if options.fit:
        rule = fitted_rule(cases)
        options.fit.parent.mkdir(parents=True, exist_ok=True)
        options.fit.write_text(json.dumps(rule._asdict(), indent=1) + "\n", encoding="utf-8")
    kinds = tables.by_kind(cases, rule)
    parts = tables.by_part(cases, rule) if any(case.is_blurred for case in cases) else []
    print_table(kinds, "Mean gain of the choice and of the best candidate, and counts of pictures")
    print_table(parts, "With one part taken out")
    if options.json:
        write_json(options.json, kinds + parts, seed=options.seed)


if __name__ == "__main__":
    main()
