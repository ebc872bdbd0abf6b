"""One file's way from its scenes to its results."""

import functools
import statistics
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchvip import ConvergenceWarning, imaging, methods

from .errors import printable
from .files.writing import atomically, losses, write_pages
from .options import PAPER_ALGORITHMS, Options
from .plan import SAMPLE, Job
from .report import Record, Run
from .scene import Scene, from_linear, scores, to_linear, with_hidden_colours

_PAPER_BUDGET = 500
Progress = Callable[[float], object]


@dataclass(frozen=True)
class Context:
    """What all pictures of a run share."""

    options: Options
    kernel: Tensor | None
    device: torch.device
    group: Any = None  # ranks that share each picture's tiles
    writes: bool = True


def process(job: Job, scenes: list[Scene], context: Context, progress: Progress) -> Record:
    options, kernel = context.options, context.kernel
    suffix = options.format or scenes[0].picture.suffix
    notes, count = losses([scene.picture for scene in scenes], suffix), len(options.method) * len(scenes)
    runs, curves, written = list[Run](), {}, list[imaging.Restoration]()
    for name in options.method:
        began, results = time.perf_counter(), list[imaging.Restoration]()
        for scene in scenes:
            share = functools.partial(_report_share, progress, len(runs) * len(scenes) + len(results), count)
            results.append(_deblur(scene, kernel, name, context, share))
            if results[-1].outcome == "restored":
                kernel = results[-1].kernel  # an estimate serves the other pages and methods too
        seconds, written = time.perf_counter() - began, written or results
        converged, iterations = all(one.converged for one in results), max(one.iterations for one in results)
        runs.append(Run(name, converged, iterations, seconds, _mean_scores([one.image for one in results], scenes)))
        if (history := results[0].history) is not None:
            curves[name] = (history / history[0].clamp_min(1e-30)).tolist()
    shown = max(range(len(scenes)), key=lambda page: ("unchanged", "failed", "restored").index(written[page].outcome))
    result, output = written[shown], job.path(f"restored.{suffix}")
    degraded = _mean_scores([scene.blurred for scene in scenes], scenes)
    record = Record(
        job.label, str(output), runs, degraded, result.noise, result.blur_found, result.outcome, result.gamma, notes
    )
    record.is_forced = options.force
    record.kernel = str(job.path("kernel.npy")) if context.kernel is None and result.blur_found else None
    if context.writes:
        if not options.restore:
            write_pages(job.path(f"degraded.{suffix}"), [(scene.blurred.numpy(), scene.picture) for scene in scenes])
        _write_companions(job, scenes[shown], result, record, curves, options)
        # Last, so that its presence tells --skip-existing that the picture is done.
        images = (with_hidden_colours(one.image, scene).numpy() for one, scene in zip(written, scenes, strict=True))
        write_pages(output, [(image, scene.picture) for image, scene in zip(images, scenes, strict=True)])
    return record


def _report_share(progress: Progress, done: int, count: int, part: float) -> None:
    progress((done + part) / count)


def _mean_scores(images: list[Tensor], scenes: list[Scene]) -> dict[str, float] | None:
    pages = [found for image, scene in zip(images, scenes, strict=True) if (found := scores(image, scene))]
    return {name: statistics.fmean(page[name] for page in pages) for name in pages[0]} if pages else None


def _deblur(
    scene: Scene, kernel: Tensor | None, name: str, context: Context, progress: Progress
) -> imaging.Restoration:
    """The result's picture is in the file's own encoding."""
    options, settings = context.options, dict[str, Any](method=name)
    if name in PAPER_ALGORITHMS:
        settings = {
            "method": methods.DoubleInertialPC.paper(algorithm=PAPER_ALGORITHMS[name]),
            "max_iter": _PAPER_BUDGET,
        }
    if options.max_iter:
        settings["max_iter"] = options.max_iter
    observed = to_linear(scene.blurred) if options.linear else scene.blurred
    # A sharp picture that is degraded here has no peak above its own.
    ceiling = scene.picture.headroom() if options.restore else max(float(scene.picture.values.max()), 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the report has a column for it
        result = imaging.deblur(
            observed if ceiling == 1 else observed / ceiling,
            kernel,
            noise=None if options.noise is None else options.noise / ceiling,
            prior=options.prior,
            strength=options.strength,
            boundary=options.boundary,
            gamma=options.gamma or (None if options.restore and not options.linear else 1.0),
            kernel_size=options.kernel_size if kernel is None else None,
            force=options.force,
            mask=scene.visible,
            device=context.device,
            group=context.group,
            compile=options.compile,
            history=True,
            callback=progress,
            **settings,
        )
    image = scene.blurred
    if result.outcome == "restored" or (result.blur_found and options.force):
        image = from_linear(result.image.mul_(ceiling)) if options.linear else result.image.mul_(ceiling)
    return replace(result, image=image, noise=result.noise * ceiling)


def _write_companions(
    job: Job,
    scene: Scene,
    result: imaging.Restoration,
    record: Record,
    curves: dict[str, list[float]],
    options: Options,
) -> None:
    from . import figures  # matplotlib and torchvision take a while to load

    if record.kernel:
        with atomically(job.path("kernel.npy")) as file:
            np.save(file, result.kernel.numpy())
    panels = [] if scene.original is None else [figures.Panel("original", scene.original, None)]
    panels.append(figures.Panel("input" if options.restore else "degraded", scene.blurred, record.degraded))
    caption = {"restored": "restored", "unchanged": "no blur found", "failed": "failed"}[record.outcome]
    panels.append(figures.Panel(caption, result.image, record.runs[0].restored))
    title, kernel_name = (
        printable(job.source.name if job.source else SAMPLE),
        "estimated kernel" if record.kernel else "kernel",
    )
    with atomically(job.path("comparison.png")) as file:
        figures.comparison_sheet(file, title, panels, result.kernel, kernel_name, scene.picture.is_cmyk)
    if curves:
        with atomically(job.path("convergence.png")) as file:
            figures.convergence_plot(file, title, curves)
