"""Deblurring beside scikit-image, deepinv and bm3d: mean PSNR, SSIM and median seconds per picture, on one thread.

The blur is periodic. The peers meet grey pictures, and a second table has our priors in colour. torchvip is told
neither the noise nor a weight. bm3d is told the noise. The other peers get the best weight of a grid, and deepinv the
fewest iterations that bring it within 0.15 dB of torchvip's `tv`, or of its own best if that is lower, all judged on
the first two pictures. A peer that is not installed is left out.

A third table simulates a camera: shake in light, an open boundary, lamps, a tone curve, noise and JPEG. The last have
z-stacks of sparse and of even specimens, beside accelerated Richardson-Lucy with an open boundary. That is told the
camera's offset, and is also shown at the count of rounds that the truth would choose.
"""

import argparse
import functools
import importlib.util
import itertools
import os
import statistics
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

# NumPy and bm3d read these as they load.
os.environ |= dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")

import numpy as np
import torch
from _benchmarks import stacks
from _benchmarks.photos import aligned, degraded, folder_pictures, photograph, shake
from _benchmarks.reporting import Row, print_hardware, print_table, timed, write_json
from _training import cameras
from scipy import signal
from skimage import restoration
from torch import Tensor

from torchvip import imaging

Restorer = Callable[[Tensor], Tensor]
Pairs = list[tuple[Tensor, Tensor]]
TABLES = ("grey", "colour", "camera", "stack")
VOXEL = (0.2, 0.1, 0.1)  # microns
PEER_ROUNDS = 100
CASES = {
    "Gaussian 1.6, noise 0.01": (imaging.kernels.gaussian(1.6), 0.01),
    "shake, noise 0.01": (shake(5), 0.01),
    "Gaussian 1.5, noise 0.1": (imaging.kernels.gaussian(1.5), 0.1),
}


def ours(kernel: Tensor, prior: str, y: Tensor) -> Tensor:
    result = imaging.deblur(y, kernel, prior=prior, boundary="periodic")
    assert result.converged
    return result.image


def wiener(kernel: Tensor, balance: float, y: Tensor) -> Tensor:
    return torch.from_numpy(restoration.wiener(y.numpy(), kernel.numpy(), balance, clip=False))


def richardson_lucy(kernel: Tensor, count: int, y: Tensor, margin: Any = "wrap") -> Tensor:
    pad = 2 * len(kernel)
    padded = np.pad(y.clamp_min(1e-3).numpy(), pad, margin)
    return torch.from_numpy(restoration.richardson_lucy(padded, kernel.numpy(), count)[pad:-pad, pad:-pad])


def _in_light(kernel: Tensor, plane: Tensor) -> Tensor:
    """In float32, the iteration divides by an FFT's rounding errors where the picture is dark."""
    return richardson_lucy(kernel.double(), 30, plane.double() ** 2.2, "symmetric").relu().float() ** (1 / 2.2)


def deepinv_admm(kernel: Tensor, weight: float, step: float, count: int, y: Tensor) -> Tensor:
    import deepinv

    physics = deepinv.physics.BlurFFT((1, *y.shape), filter=kernel[None, None])
    model = deepinv.optim.optim_builder(
        "ADMM",
        prior=deepinv.optim.TVPrior(n_it_max=20),
        data_fidelity=deepinv.optim.L2(),
        params_algo={"stepsize": step, "lambda": weight},
        max_iter=count,
    )
    with torch.no_grad():
        return model(y[None, None], physics)[0, 0]


def bm3d_deblurring(kernel: Tensor, noise: float, y: Tensor) -> Tensor:
    import bm3d

    profile = bm3d.BM3DProfile()
    profile.num_threads = 1
    picture = y.double().numpy()[..., None]  # without a channel axis it takes each column for a channel
    return torch.from_numpy(bm3d.bm3d_deblurring(picture, noise, kernel.double().numpy(), profile)).squeeze()


def mean_psnr(restorer: Restorer, pairs: Pairs) -> float:
    return statistics.mean(imaging.psnr(restorer(y).clamp(0, 1), x) for x, y in pairs)


def contenders(kernel: Tensor, noise: float, tuning: Pairs) -> Iterator[tuple[str, Restorer]]:
    def best(function: Callable, grid: Iterator | list) -> functools.partial:
        return max((functools.partial(function, kernel, *point) for point in grid), key=lambda f: mean_psnr(f, tuning))

    yield "degraded", lambda y: y
    yield "scikit-image wiener", best(wiener, [(balance,) for balance in np.logspace(-4, 1, 21)])
    yield "scikit-image richardson_lucy", best(richardson_lucy, [(count,) for count in (2, 3, 5, 10, 20, 40, 80)])
    if importlib.util.find_spec("deepinv"):
        weights = [factor * noise**1.6 for factor in (0.5, 0.8, 1.25, 2)]
        _, weight, step, _ = best(deepinv_admm, itertools.product(weights, [0.1 / noise, 0.3 / noise], [30])).args
        runs = {count: functools.partial(deepinv_admm, kernel, weight, step, count) for count in (15, 20, 30, 45, 70)}
        scores = {count: mean_psnr(run, tuning) for count, run in runs.items()}
        goal = min(mean_psnr(functools.partial(ours, kernel, "tv"), tuning), max(scores.values())) - 0.15
        count = min(count for count, score in scores.items() if score >= goal)
        yield f"deepinv ADMM with TVPrior, {count} iterations", runs[count]
    if importlib.util.find_spec("bm3d"):
        yield "bm3d_deblurring", functools.partial(bm3d_deblurring, kernel, noise)
    yield from priors(kernel)


def priors(kernel: Tensor) -> Iterator[tuple[str, Restorer]]:
    for prior in ("quadratic", "tv", "adaptive", "learned"):
        yield f"torchvip {prior}", functools.partial(ours, kernel, prior)


def scored(restorer: Restorer, pairs: Pairs) -> Row:
    try:
        restorer(pairs[0][1][..., :64, :64])  # loads what it needs
        images, times = zip(*(timed(functools.partial(restorer, y)) for _, y in pairs), strict=True)
    except Exception as error:
        return {"error": f"{type(error).__name__}: {error}"[:100]}
    results = [(image.clamp(0, 1), x) for image, (x, _) in zip(images, pairs, strict=True)]
    return mean_scores(results) | {"seconds": statistics.median(times)}


def mean_scores(results: Pairs) -> Row:
    return {name: statistics.mean(getattr(imaging, name)(*pair) for pair in results) for name in ("psnr", "ssim")}


def camera_rows(pictures: list[Tensor]) -> list[Row]:
    """Each picture by day and with lamps. An estimated kernel fixes the result only up to a shift, which is undone."""
    rng = np.random.default_rng(0)
    shots = []
    for picture, lamps in itertools.product(pictures, (0, 4)):
        kernel = cameras.shake(rng, rng.uniform(12, 24))
        light = picture.permute(1, 2, 0).numpy() ** 2.2
        light = cameras.with_lamps(rng, light, lamps) if lamps else light
        blurred = signal.fftconvolve(light, kernel[..., None], "valid", axes=(0, 1)).clip(0, 1) ** (1 / 2.2)
        blurred = cameras.compressed(blurred + rng.normal(0, 0.008, blurred.shape), 90)
        inner = slice(len(kernel) // 2, -(len(kernel) // 2))
        sharp = light[inner, inner].clip(0, 1) ** (1 / 2.2)
        y, x = (torch.tensor(one, dtype=torch.float32).permute(2, 0, 1) for one in (blurred, sharp))
        shots.append((x, y, torch.tensor(kernel, dtype=torch.float32)))
    restorers: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
        "degraded": lambda y, kernel: y,
        "scikit-image richardson_lucy, told the kernel and the curve": lambda y, kernel: torch.stack(
            [_in_light(kernel, plane) for plane in y]
        ),
        "torchvip, told the kernel, with gamma=1": lambda y, kernel: imaging.deblur(y, kernel, gamma=1).image,
        "torchvip, told the kernel": lambda y, kernel: imaging.deblur(y, kernel).image,
        "torchvip, told nothing": lambda y, kernel: imaging.deblur(y).image,
    }
    rows = []
    for name, restorer in restorers.items():
        images, times = zip(*(timed(functools.partial(restorer, y, kernel)) for _, y, kernel in shots), strict=True)
        results = [aligned(image, x) for image, (x, _, _) in zip(images, shots, strict=True)]
        rows.append({"method": name} | mean_scores(results) | {"seconds": statistics.median(times)})
    return rows


def stack_rows(kind: str, shape: tuple[int, int, int] = (48, 192, 192)) -> list[Row]:
    """PSNR is for the brightest voxel of the truth as the peak. Flux is the light in the stack, over the truth's."""
    psf = imaging.kernels.widefield(1.4, 0.52, 1.515, VOXEL).numpy()
    counts, truth = stacks.recorded(kind, shape, psf, photons=1000)
    light = truth - stacks.OFFSET

    def scores(estimate: np.ndarray) -> Row:
        psnr = -10 * float(np.log10(np.square((estimate - light) / light.max()).mean()))
        return {"psnr": psnr, "flux": float(estimate.sum() / light.sum())}

    rounds = stacks.accelerated_richardson_lucy(counts - stacks.OFFSET, psf)
    peers = []
    spent = 0.0
    for count in range(1, PEER_ROUNDS + 1):
        estimate, seconds = timed(rounds.__next__)
        spent += seconds
        peers.append({"rounds": count} | scores(estimate) | {"seconds": spent})
    result, seconds = timed(lambda: imaging.deblur_volume(counts, psf, spacing=VOXEL))
    own = {"rounds": result.iterations} | scores(result.image - stacks.OFFSET) | {"seconds": seconds}
    return [
        {"method": "degraded"} | scores(counts - stacks.OFFSET),
        {"method": "accelerated Richardson-Lucy, at its best count"} | max(peers, key=lambda row: row["psnr"]),
        {"method": f"accelerated Richardson-Lucy, {PEER_ROUNDS} rounds"} | peers[-1],
        {"method": "torchvip deblur_volume"} | own,
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="sharp pictures (default: scikit-image's, at 256 x 256)")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the rows here")
    parser.add_argument("--only", choices=TABLES, help="make one table")
    options = parser.parse_args()
    rows = []
    torch.set_num_threads(1)
    zooms = {"camera": 0.5, "astronaut": 0.5, "coins": 1, "immunohistochemistry": 0.5, "coffee": 0.64, "text": 1.5}
    if options.folder and not (options.folder.is_dir() and folder_pictures(options.folder)):
        parser.error(f"{options.folder} is no folder of pictures")
    samples = (photograph(name, grey=True, size=256, zoom=zoom) for name, zoom in zooms.items())
    given = folder_pictures(options.folder) if options.folder else None
    coloured = (photograph(name, size=256, zoom=zoom) for name, zoom in zooms.items())
    tables = {
        "grey": [picture.mean(0) for picture in given or samples],
        "colour": [picture for picture in given or coloured if len(picture) == 3],
    }
    wanted = [options.only] if options.only else TABLES
    print_hardware()
    for (kind, pictures), (case, (kernel, noise)) in itertools.product(tables.items(), CASES.items()):
        if kind in wanted and (
            pairs := [(x, degraded(x, kernel, noise, seed=seed)) for seed, x in enumerate(pictures)]
        ):
            rivals = (
                contenders(kernel, noise, pairs[:2]) if kind == "grey" else [("degraded", lambda y: y), *priors(kernel)]
            )
            found = [{"method": name} | scored(restorer, pairs) for name, restorer in rivals]
            title = case + ", colour" * (kind == "colour")
            print_table(found, title)
            rows += [{"case": title} | row for row in found]
    if "camera" in wanted and tables["colour"]:
        print_table(found := camera_rows(tables["colour"]), "simulated camera")
        rows += [{"case": "simulated camera"} | row for row in found]
    if "stack" in wanted:
        for kind in stacks.SPECIMENS:
            print_table(found := stack_rows(kind), f"z-stack of {kind}")
            rows += [{"case": "z-stack", "specimen": kind} | row for row in found]
    if options.json:
        write_json(options.json, rows)


if __name__ == "__main__":
    main()
