"""Fits constants of torchvip/imaging/_priors/recipe.json by coordinate search, and writes all of them as JSON.

The score is the mean PSNR over scikit-image's photographs, five kinds of kernel and noise from 0.002 to 0.1, less a
charge for time, so that the search cannot buy a hundredth of a decibel with twice the iterations.
"""

import argparse
import itertools
import json
import time
from pathlib import Path

import torch
from _benchmarks.photos import degraded, photograph, shake
from torch import Tensor

from torchvip import imaging
from torchvip.imaging import kernels
from torchvip.imaging._priors import CONSTANTS

ZOOMS = {"astronaut": 0.45, "coffee": 0.5, "rocket": 0.6, "chelsea": 0.65, "motorcycle": 0.9}
GREY_ZOOMS = ZOOMS | {"camera": 0.4, "brick": 0.8}
Case = tuple[Tensor, Tensor, Tensor]


def cases(colour: bool) -> list[Case]:
    zooms = ZOOMS if colour else GREY_ZOOMS
    blurs = itertools.cycle(
        [kernels.gaussian(1.5), shake(2), kernels.disk(3), kernels.motion(13, 30), kernels.box(5), shake(3)]
    )
    found: list[Case] = []
    for (name, zoom), noise in itertools.product(zooms.items(), (0.002, 0.01, 0.01, 0.04, 0.1)):
        sharp = photograph(name, grey=not colour, size=128 if colour else 176, zoom=zoom)
        kernel = next(blurs)
        found.append((sharp, kernel, degraded(sharp, kernel, noise, seed=len(found))))
    return found


def score(examples: list[Case], prior: str, charge: float) -> float:
    began = time.process_time()
    total = sum(imaging.psnr(imaging.deblur(y, k, prior=prior, boundary="periodic").image, x) for x, k, y in examples)
    return (total - charge * (time.process_time() - began)) / len(examples)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("constants", nargs="+", choices=list(CONSTANTS), metavar="CONSTANT")
    parser.add_argument("--prior", default="adaptive")
    parser.add_argument("--colour", action="store_true")
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--charge", type=float, default=0.5, help="decibels per second")
    parser.add_argument("--out", type=Path, default=Path("results/recipe.json"), metavar="FILE")
    options = parser.parse_args()
    torch.set_num_threads(1)
    examples = cases(options.colour)
    best = score(examples, options.prior, options.charge)
    print(f"start: {best:.3f} dB", flush=True)
    for _, name in itertools.product(range(options.rounds), options.constants):
        for factor, shift in ((1.35, 0.0), (1 / 1.35, 0.0), (1.0, 0.15), (1.0, -0.15)):
            while True:
                value, exponent = kept = CONSTANTS[name]
                CONSTANTS[name] = float(f"{value * factor:.2g}"), round(exponent + shift, 2)
                if (found := score(examples, options.prior, options.charge)) < best + 0.004:
                    CONSTANTS[name] = kept
                    break
                best = found
        print(f'"{name}": {CONSTANTS[name]},  # {best:.3f} dB', flush=True)
    options.out.parent.mkdir(parents=True, exist_ok=True)
    options.out.write_text(json.dumps(CONSTANTS, indent=1) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
