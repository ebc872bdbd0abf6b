"""One file's way from its scenes to its results."""

import functools
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchvip import ConvergenceWarning, benchmarks, imaging, methods
from torchvip._names import is_in_file

from .blurs import GivenBlur
from .companions import Curves, write_companions
from .files.picture import Picture
from .files.writing import losses, write_pages
from .options import PAPER_ALGORITHMS, Options
from .photons import reason_for_poisson
from .plan import Job
from .report import Record, Run
from .scene import Scene, from_linear, to_linear, with_hidden_colours
from .scores import mean_scores
from .stack_views import StackViews
from .volumes import restore_counts

_PAPER_BUDGET = 500
_FORMATS_OF_FLOATS = ("tif", "fits")
_OUTCOMES = ("unchanged", "failed", "restored")  # of a file's pages, the last kind speaks for all
Progress = Callable[[float], object]


@dataclass(frozen=True)
class Context:
    """What all pictures of a run share."""

    options: Options
    blur: GivenBlur
    device: torch.device
    solvers: dict[str, methods.Method]  # by the names in the options
    prior: str | imaging.Denoiser
    group: Any = None  # ranks that share each picture's tiles
    writes: bool = True


def method_named(name: str) -> methods.Method:
    if name in PAPER_ALGORITHMS:
        return methods.DoubleInertialPC.paper(algorithm=PAPER_ALGORITHMS[name])
    return benchmarks.method_in_file(name) if is_in_file(name) else methods.as_method(name)


def prior_named(name: str | None, device: torch.device) -> str | imaging.Denoiser:
    if name is None or not is_in_file(name):
        return name or "learned"
    found = benchmarks.object_in_file(name)
    if isinstance(found, type) or not callable(found):
        raise ValueError(f"{name} is no denoiser: give a function or an object that is called as denoiser(x, sigma)")
    return found.to(device).eval() if isinstance(found, torch.nn.Module) else found


def process(job: Job, scenes: list[Scene], context: Context, progress: Progress) -> Record:
    options = context.options
    pictures = [scene.picture for scene in scenes]
    reason = reason_for_poisson(pictures, options, context.blur)
    is_counted = bool(reason or context.blur.is_psf or options.prior == "poisson")
    suffix = options.format or pictures[0].suffix
    if is_counted and not options.format and suffix == "png":  # it has no floats
        suffix = "tif"
    notes = losses(pictures, suffix)
    fitted = context.blur.fitted(pictures[0], is_counted) if context.blur.is_kernel else None
    if fitted:
        notes += fitted.notes
    if reason:
        notes.append(f"{reason}, so it was restored as photon counts (--prior poisson, in place of learned)")
    counted = None
    curves: Curves = {}
    if fitted and is_counted:
        if suffix in _FORMATS_OF_FLOATS:  # restored light is spread thinly, and gathered into peaks
            scenes = [replace(scene, picture=scene.picture.as_floats()) for scene in scenes]
        else:
            notes.append(f"a .{suffix} file rounds the counts and cuts off their peaks; --format tif keeps their sum")
        began = time.perf_counter()
        counted = restore_counts(scenes, fitted, options, context.device, progress)
        results = counted.results
        notes += counted.notes
        runs = [_run_of(options.method[0], results, scenes, time.perf_counter() - began, context)]
    else:
        results, runs, curves = _plane_by_plane(scenes, context, progress)
    shown = max(range(len(scenes)), key=lambda page: _OUTCOMES.index(results[page].outcome))
    result = results[shown]
    output = job.path(f"restored.{suffix}")
    is_estimated = options.blur is None and result.blur_found
    record = Record(
        input=job.label,
        output=str(output),
        runs=runs,
        degraded=mean_scores([scene.blurred for scene in scenes], scenes, _reach(results, context)).values,
        noise=result.noise,
        blur_found=result.blur_found,
        outcome=result.outcome,
        gamma=result.gamma,
        notes=notes,
        kernel=str(job.path("kernel.npy")) if is_estimated else None,
        blur=str(job.path("blur.npz")) if is_estimated and result.blur else None,
        is_uneven=_is_uneven(result.blur),
        is_forced=options.force,
        reason=result.reason,
    )
    if context.writes:
        if not options.restore:
            write_pages(job.path(f"degraded.{suffix}"), [(scene.blurred.numpy(), scene.picture) for scene in scenes])
        views = StackViews(counted, options.voxel) if counted else None
        overview = views.overview() if views else (scenes[shown], result)
        write_companions(job, *overview, record, curves, options, views)
        # Last, so that its presence tells --skip-existing that the picture is done.
        images = (with_hidden_colours(one.image, scene).numpy() for one, scene in zip(results, scenes, strict=True))
        write_pages(output, [(image, scene.picture) for image, scene in zip(images, scenes, strict=True)])
    return record


def _plane_by_plane(
    scenes: list[Scene], context: Context, progress: Progress
) -> tuple[list[imaging.Restoration], list[Run], Curves]:
    """The first method's results, and each method's run and residuals."""
    names = context.options.method
    is_series = bool(scenes[0].picture.layout.axes)  # its frames share one scale and one tone curve
    ceilings = [_ceiling(scene.picture, context.options) for scene in scenes]
    if is_series:
        ceilings = [max(ceilings)] * len(scenes)
    estimates: dict[int, imaging.Restoration] = {}  # by page
    first_results: list[imaging.Restoration] = []
    runs: list[Run] = []
    curves = {}
    for name in names:
        began = time.perf_counter()
        results: list[imaging.Restoration] = []
        for page, scene in enumerate(scenes):
            done = len(runs) * len(scenes) + page
            share = functools.partial(_report_share, progress, done, len(names) * len(scenes))
            if estimate := _estimate_for(page, estimates):
                found = estimate.blur or estimate.kernel
                results.append(_deblur(scene, found, estimate.gamma, ceilings[page], name, context, share))
                continue
            blur = context.blur.for_picture(scene.picture)
            gamma = results[0].gamma if results and blur is not None and is_series else context.blur.gamma
            results.append(_deblur(scene, blur, gamma, ceilings[page], name, context, share))
            if blur is None and results[-1].outcome == "restored":
                estimates[page] = results[-1]
        first_results = first_results or results
        runs.append(_run_of(name, results, scenes, time.perf_counter() - began, context))
        if (history := results[0].history) is not None:
            curves[name] = (history / history[0].clamp_min(1e-30)).tolist()
    return first_results, runs, curves


def _estimate_for(page: int, estimates: dict[int, imaging.Restoration]) -> imaging.Restoration | None:
    """One kernel for the frame serves all pages. A roll or a subject's outline belongs to its own page."""
    return estimates.get(page) or next((one for one in estimates.values() if one.blur is None), None)


def _ceiling(picture: Picture, options: Options) -> float:
    """The highest value that a result may have. A sharp picture that is degraded here has no peak above its own."""
    return picture.headroom() if options.restore else max(float(picture.values.max()), 1)


def _is_uneven(blur: imaging.VaryingBlur | None) -> bool:
    return blur is not None and (blur.kernels.shape[:2] != (1, 1) or blur.outline is not None)


def _run_of(
    name: str, results: list[imaging.Restoration], scenes: list[Scene], seconds: float, context: Context
) -> Run:
    converged = all(one.converged for one in results)
    iterations = max(one.iterations for one in results)
    scores = mean_scores([one.image for one in results], scenes, _reach(results, context))
    return Run(name, converged, iterations, seconds, scores.values, scores.shift)


def _reach(results: list[imaging.Restoration], context: Context) -> int:
    """How far an estimated kernel may have moved the picture."""
    sides = [max(one.kernel.shape) for one in results if one.blur_found and context.blur.is_estimate]
    return max(sides) // 2 + 1 if sides else 0


def _report_share(progress: Progress, done: int, count: int, part: float) -> None:
    progress((done + part) / count)


def _deblur(
    scene: Scene,
    kernel: Tensor | imaging.VaryingBlur | None,
    gamma: float | None,
    ceiling: float,
    name: str,
    context: Context,
    progress: Progress,
) -> imaging.Restoration:
    """The result's picture is in the file's own encoding."""
    options = context.options
    settings: dict[str, Any] = {"method": context.solvers[name]}
    if name in PAPER_ALGORITHMS:
        settings["max_iter"] = _PAPER_BUDGET
    if options.max_iter:
        settings["max_iter"] = options.max_iter
    observed = to_linear(scene.blurred) if options.linear else scene.blurred
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the report has a column for it
        result = imaging.deblur(
            observed if ceiling == 1 else observed / ceiling,
            kernel,
            noise=None if options.noise is None else options.noise / ceiling,
            prior=context.prior,
            strength=options.strength,
            boundary=options.boundary,
            gamma=options.gamma or (gamma if options.restore and not options.linear else 1.0),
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
