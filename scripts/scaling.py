"""How the deblur command and the solver scale: with the picture's size, with tiles, with ranks, and compiled."""

import argparse
import json
import os
import socket
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile
import torch
from _benchmarks import stacks
from _benchmarks.photos import degraded, photograph, shake
from _benchmarks.reporting import Row, print_hardware, print_table, timed
from PIL import Image

import torchvip as vip
from torchvip import imaging

RUN = str(Path(__file__).parents[1] / "apps" / "deblur" / "run.py")
KERNEL = imaging.kernels.gaussian(1.5)
RESTORE = ["--restore", "--blur", "gaussian:1.5", "--json"]


def mosaic(height: int, width: int) -> torch.Tensor:
    """A large picture with detail at every pixel: four photographs, repeated."""
    parts = [photograph(name, size=300) for name in ("astronaut", "coffee", "chelsea", "motorcycle")]
    block = torch.cat([torch.cat(parts[:2], 2), torch.cat(parts[2:], 2)], 1)
    return block.repeat(1, height // 600 + 1, width // 600 + 1)[:, :height, :width]


def save_blurred(path: Path, height: int, width: int, seed: int = 0) -> None:
    blurred = degraded(mosaic(height, width), KERNEL, 0.01, "open", seed)
    Image.fromarray((255 * blurred.clamp(0, 1)).round().byte().permute(1, 2, 0).numpy()).save(path, compress_level=1)


def command(arguments: list[str], **environment: str) -> tuple[list[Row], float, float]:
    """The records that a command prints, its wall time, and its peak memory in MiB, which is NaN on Windows."""
    # The launcher is small, because a child's peak starts at its parent's.
    launcher = "import subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
    peak_of_children = "import resource as r; print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
    launcher += "print('nan')" if sys.platform == "win32" else peak_of_children
    full = [sys.executable, "-c", launcher, sys.executable, *arguments]
    done, seconds = timed(lambda: subprocess.run(full, env=os.environ | environment, capture_output=True, text=True))
    if done.returncode:
        sys.exit(done.stderr)
    *records, peak = done.stdout.splitlines()
    return [json.loads(line) for line in records], seconds, float(peak) / (2**20 if sys.platform == "darwin" else 1024)


def size(folder: Path) -> Iterator[Row]:
    """The whole command on a colour picture, with Gaussian blur 1.5 and noise 0.01."""
    for height, width in ((950, 1264), (3000, 4000)):
        save_blurred(folder / "large.png", height, width)
        for prior in ("tv", "adaptive", "learned"):
            (record,), seconds, peak = command(
                [RUN, str(folder / "large.png"), *RESTORE, "--prior", prior, "--out", str(folder)]
            )
            megapixels = height * width / 1e6
            row = {"megapixels": megapixels, "prior": prior, "converged": record["converged"], "seconds": seconds}
            yield row | {
                "restoring": record["seconds"],
                "per megapixel": record["seconds"] / megapixels,
                "peak MiB": peak,
            }


def highlights(folder: Path) -> Iterator[Row]:
    """The whole command on a 12-megapixel JPEG of a shaken camera, dim and then overexposed."""
    kernel = shake(5, 15)
    np.save(folder / "kernel.npy", kernel.numpy())
    light = imaging.blur(mosaic(3000, 4000) ** 2.2, kernel)
    for exposure in (0.7, 1.6):
        values = degraded((exposure * light).clamp(0, 1) ** (1 / 2.2), torch.ones(1, 1), 0.005).clamp(0, 1)
        Image.fromarray((255 * values).round().byte().permute(1, 2, 0).numpy()).save(folder / "large.jpg", quality=92)
        flags = ["--restore", "--blur", str(folder / "kernel.npy"), "--json", "--out", str(folder)]
        (record,), seconds, peak = command([RUN, str(folder / "large.jpg"), *flags])
        white = float((exposure * light >= 1).any(0).float().mean())
        yield {"clipped pixels": f"{white:.0%}", "seconds": seconds, "restoring": record["seconds"], "peak MiB": peak}


def stack(folder: Path) -> Iterator[Row]:
    """The whole command on a 16-bit z-stack of 1,024 x 1,024 x 100, with a PSF of 33 x 33 x 31."""
    psf = stacks.widefield_psf(31, 33)
    counts = np.tile(stacks.recorded("filaments", (100, 256, 256), psf, photons=1000).counts, (1, 4, 4))
    tifffile.imwrite(folder / "stack.tif", counts.round().astype(np.uint16))
    tifffile.imwrite(folder / "psf.tif", psf)
    flags = ["--restore", "--blur", str(folder / "psf.tif"), "--json", "--out", str(folder)]
    (record,), seconds, peak = command([RUN, str(folder / "stack.tif"), *flags])
    yield {"converged": record["converged"], "seconds": seconds, "restoring": record["seconds"], "peak MiB": peak}


def tiles(folder: Path) -> Iterator[Row]:
    """A 700 x 700 colour picture, whole and in tiles."""
    sharp = mosaic(700, 700)
    blurred = degraded(sharp, KERNEL, 0.01, "open")
    for prior in ("tv", "adaptive", "learned"):
        whole, tiled = (imaging.deblur(blurred, KERNEL, prior=prior, tile=side).image for side in (700, None))
        row = {
            "prior": prior,
            "whole, dB": f"{imaging.psnr(whole, sharp):.3f}",
            "tiled, dB": f"{imaging.psnr(tiled, sharp):.3f}",
        }
        yield row | {"one against the other, dB": imaging.psnr(whole, tiled)}


def ranks(folder: Path) -> Iterator[Row]:
    """A folder of 16 colour pictures of 500 x 600, on one thread per rank."""
    (folder / "many").mkdir()
    for seed in range(16):
        save_blurred(folder / "many" / f"{seed}.png", 500, 600, seed)
    arguments = [RUN, str(folder / "many"), *RESTORE, "--out", str(folder / "out")]
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    torchrun = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    one, two = (
        command(start + arguments, OMP_NUM_THREADS="1", GLOO_SOCKET_IFNAME=loopback)[1] for start in ([], torchrun)
    )
    yield {"one rank, seconds": one, "two ranks, seconds": two, "speed-up": one / two}


def compiled(folder: Path) -> Iterator[Row]:
    """500 iterations on the obstacle problem, with an empty compiler cache."""
    os.environ["TORCHINDUCTOR_CACHE_DIR"] = str(folder / "cache")
    warnings.simplefilter("ignore", vip.ConvergenceWarning)
    for method, side in (("extragradient", 48), ("extragradient", 400), ("inertial-tseng", 400), ("anderson", 400)):
        p = vip.problems.obstacle(side)
        torch.compiler.reset()

        def run(compile: bool, p: vip.problems.Problem = p, method: str = method) -> float:
            return timed(lambda: vip.solve(p.F, p.C, p.x0, method=method, tol=0, max_iter=500, compile=compile))[1]

        eager = run(False)
        first = run(True)
        later = run(True)
        row = {"method": method, "unknowns": side**2, "eager, seconds": eager, "compiled": later}
        yield row | {"speed-up": eager / later, "compiling, seconds": first - later}


def main() -> None:
    parts = {part.__name__: part for part in (size, highlights, stack, tiles, ranks, compiled)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    options = parser.parse_args()
    print_hardware()
    for name in options.only:
        with tempfile.TemporaryDirectory() as folder:
            print_table(list(parts[name](Path(folder))), f"{name}. {parts[name].__doc__}")


if __name__ == "__main__":
    main()
