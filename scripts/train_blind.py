"""Train one of the networks that find an unknown blur, on a folder of sharp photographs.

motion      says where a picture is blurred, and where by motion
edges       steers the search for a kernel
tone        finds the camera's tone curve
refinement  makes a searched kernel truer; it starts from the shipped edge network
gain        says whether a restoration is better than its input, and where

Each network has a folder of its own, results/blind/NETWORK. Runs are seeded, go on from their checkpoints, and work
under `torchrun`. Searches that are in progress start afresh when a run is resumed.
"""

import warnings
from pathlib import Path

from _training import edges, gain, motion, refinement, tone
from _training.loop import parser_for, run

from torchvip import ConvergenceWarning

NETWORKS = {"motion": motion, "edges": edges, "tone": tone, "refinement": refinement, "gain": gain}


def main(arguments: list[str] | None = None) -> None:
    parser = parser_for(__doc__, None, None)
    parser.add_argument("network", choices=list(NETWORKS))
    parser.add_argument("--examples", type=int, default=gain.EXAMPLES, help="for gain: the restorations to learn from")
    parser.add_argument("--bench", type=Path, metavar="FOLDER", help="for gain: learn from what bench_blind.py stored")
    options = parser.parse_args(arguments)
    if options.examples < 1:
        parser.error("--examples must be at least 1")
    recipe = NETWORKS[options.network]
    options.out = options.out or Path("results/blind") / options.network
    options.steps = recipe.STEPS if options.steps is None else options.steps
    warnings.simplefilter("ignore", ConvergenceWarning)  # each round's solve is meant to be rough
    run(recipe.build_task, parser, options)


if __name__ == "__main__":
    main()
