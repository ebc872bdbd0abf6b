"""Train one of the two networks that find an unknown blur, on a folder of sharp photographs.

`edges` steers the search for a kernel, and `tone` finds the camera's tone curve. Runs are seeded, go on from their
checkpoints, and work under `torchrun`. The edge network's searches start afresh when a run is resumed.
"""

import argparse
import warnings

import _edge_course
import _tone_course
import torch
from _scenes import Scenes
from _training import Course, parser_for, run

from torchvip import ConvergenceWarning


def teach(scenes: Scenes, unseen: Scenes, options: argparse.Namespace, device: torch.device) -> Course:
    return {"edges": _edge_course, "tone": _tone_course}[options.network].teach(scenes, unseen, options, device)


def main(arguments: list[str] | None = None) -> None:
    parser = parser_for(__doc__, "results/blind", 3000)
    parser.add_argument("network", choices=["edges", "tone"])
    warnings.simplefilter("ignore", ConvergenceWarning)  # each round's solve is meant to be rough
    run(teach, parser, arguments)


if __name__ == "__main__":
    main()
