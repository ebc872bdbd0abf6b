"""One picture's way from its file to its results."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchvip import ConvergenceWarning, imaging, methods
from torchvip.imaging import filled, normalised_kernel

from .errors import FileError, printable
from .options import PAPER_ALGORITHMS, Options
from .picture import Picture, from_samples
from .plan import SAMPLE, Job
from .reading import read_picture
from .report import Record, Run
from .writing import atomically, write_picture

_PAPER_BUDGET = 500
_HIDDEN = 0.02  # the opacity below which a pixel's colour is not to be trusted


@dataclass(frozen=True)
class Context:
    """What all pictures of a run share."""

    options: Options
    kernel: Tensor | None
    device: torch.device
    group: Any = None  # ranks that share each picture's tiles
    writes: bool = True


@dataclass(frozen=True)
class _Scene:
    """A picture to restore, in the file's own encoding, with its sharp original if that is known."""

    picture: Picture
    blurred: Tensor
    original: Tensor | None
    visible: Tensor | None


def process(job: Job, context: Context, progress: Callable[[float], object]) -> Record:
    options, scene = context.options, _load(job, context)
    observed = to_linear(scene.blurred) if options.linear else scene.blurred
    kernel, runs, best, curves = context.kernel, [], None, {}
    for i, name in enumerate(options.method):
        began = time.perf_counter()
        result = _deblur(observed, kernel, scene, name, context, lambda d, i=i: progress((i + d) / len(options.method)))
        seconds = time.perf_counter() - began
        image = from_linear(result.image) if options.linear else result.image
        image = image if result.blur_found else scene.blurred
        runs.append(Run(name, result.converged, result.iterations, seconds, _scores(image, scene)))
        if result.history is not None:
            curves[name] = (result.history / result.history[0].clamp_min(1e-30)).tolist()
        if result.blur_found:
            kernel = result.kernel  # an estimate serves the other methods too
        best = best or (image, result)
    assert best
    image, result = best
    output = job.path(f"restored.{scene.picture.suffix}")
    estimated = context.kernel is None and result.blur_found
    record = Record(job.label, str(output), runs, _scores(scene.blurred, scene), result.noise, result.blur_found)
    record.kernel = str(job.path("kernel.npy")) if estimated else None
    if context.writes:
        _write_companions(job, scene, image, result.kernel, record, curves, options)
        # Last, so that its presence tells --skip-existing that the picture is done.
        write_picture(output, _with_hidden_colours(image, scene).numpy(), scene.picture)
    return record


def _load(job: Job, context: Context) -> _Scene:
    options = context.options
    picture = _sample() if job.source is None else read_picture(job.source)
    image, visible = torch.from_numpy(picture.values), _visible(picture)
    if context.kernel is not None:
        normalised_kernel(context.kernel, image)  # refuses one that is too large, before any work
    image = image if visible is None else filled(image, visible)
    if options.restore:
        return _Scene(picture, image, _reference(job, picture, visible), visible)
    assert context.kernel is not None and options.noise is not None
    blurred = imaging.degrade(
        to_linear(image) if options.linear else image,
        context.kernel,
        noise=options.noise,
        boundary=options.boundary,
        generator=torch.Generator().manual_seed(options.seed),
    )
    return _Scene(picture, from_linear(blurred) if options.linear else blurred, image, visible)


def _sample() -> Picture:
    from skimage import data

    return from_samples(getattr(data, SAMPLE)(), has_alpha=False)


def _visible(picture: Picture) -> Tensor | None:
    if picture.alpha is None:
        return None
    visible = picture.alpha > _HIDDEN * float(picture.alpha.max())
    return torch.from_numpy(visible) if visible.any() and not visible.all() else None


def _reference(job: Job, picture: Picture, visible: Tensor | None) -> Tensor | None:
    if job.reference is None:
        return None
    try:
        sharp = read_picture(job.reference)
    except FileError as error:
        raise FileError(f"its reference {job.reference}: {error}") from None
    if sharp.values.shape != picture.values.shape:
        shapes = ["{2} x {1} with {0} channels".format(*one.values.shape) for one in (sharp, picture)]
        raise FileError(f"its reference {job.reference} is {shapes[0]}, but the picture is {shapes[1]}")
    values = torch.from_numpy(sharp.values)
    if sharp.dtype == picture.dtype:  # one stored number means one brightness in both files
        values = (values * (sharp.white - sharp.black) + (sharp.black - picture.black)) / (
            picture.white - picture.black
        )
    return values if visible is None else filled(values, visible)


def _deblur(
    observed: Tensor, kernel: Tensor | None, scene: _Scene, name: str, context: Context, progress: Callable[..., object]
) -> imaging.Restoration:
    options, settings = context.options, dict[str, Any](method=name)
    if name in PAPER_ALGORITHMS:
        settings = {
            "method": methods.DoubleInertialPC.paper(algorithm=PAPER_ALGORITHMS[name]),
            "max_iter": _PAPER_BUDGET,
        }
    if options.max_iter:
        settings["max_iter"] = options.max_iter
    # A sharp picture that is degraded here has no peak above its own.
    ceiling = scene.picture.headroom() if options.restore else max(float(scene.picture.values.max()), 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the report has a column for it
        result = imaging.deblur(
            observed if ceiling == 1 else observed / ceiling,
            kernel,
            noise=options.noise / ceiling if options.noise else None,
            prior=options.prior,
            strength=options.strength,
            boundary=options.boundary,
            kernel_size=options.kernel_size if kernel is None else None,
            mask=scene.visible,
            device=context.device,
            group=context.group,
            compile=options.compile,
            history=True,
            callback=progress,
            **settings,
        )
    return replace(result, image=result.image.mul_(ceiling), noise=result.noise * ceiling)


def to_linear(image: Tensor) -> Tensor:
    """Undoes the sRGB curve. Both directions go on beyond [0, 1], so that noise survives the round trip."""
    return torch.stack([torch.where(c <= 0.04045, c / 12.92, ((c + 0.055) / 1.055) ** 2.4) for c in image])


def from_linear(image: Tensor) -> Tensor:
    return torch.stack([torch.where(c <= 0.0031308, c * 12.92, 1.055 * c ** (1 / 2.4) - 0.055) for c in image])


def _scores(image: Tensor, scene: _Scene) -> dict[str, float] | None:
    """Over the visible pixels. A picture is scored as it is saved, within its range."""
    original, visible = scene.original, scene.visible
    if original is None:
        return None
    image = image.clamp(0, scene.picture.top) if scene.picture.dtype.kind != "f" else image
    seen = (image, original) if visible is None else (image[:, visible], original[:, visible])
    similarity = imaging.ssim(image if visible is None else filled(image, visible), original)
    return {"psnr": imaging.psnr(*seen), "ssim": similarity, "snr": imaging.snr(*seen)}


def _with_hidden_colours(image: Tensor, scene: _Scene) -> Tensor:
    stored = torch.from_numpy(scene.picture.values)
    return image if scene.visible is None else torch.where(scene.visible, image, stored)


def _write_companions(
    job: Job,
    scene: _Scene,
    image: Tensor,
    kernel: Tensor,
    record: Record,
    curves: dict[str, list[float]],
    options: Options,
) -> None:
    from . import figures  # matplotlib and torchvision take a while to load

    if not options.restore:
        write_picture(job.path(f"degraded.{scene.picture.suffix}"), scene.blurred.numpy(), scene.picture)
    if record.kernel:
        with atomically(job.path("kernel.npy")) as file:
            np.save(file, kernel.numpy())
    panels = [] if scene.original is None else [figures.Panel("original", scene.original, None)]
    panels.append(figures.Panel("input" if options.restore else "degraded", scene.blurred, record.degraded))
    panels.append(figures.Panel("restored" if record.blur_found else "no blur found", image, record.runs[0].restored))
    title = printable(job.source.name if job.source else SAMPLE)
    with atomically(job.path("comparison.png")) as file:
        figures.comparison_sheet(
            file, title, panels, kernel, "estimated kernel" if record.kernel else "kernel", scene.picture.is_cmyk
        )
    if curves:
        with atomically(job.path("convergence.png")) as file:
            figures.convergence_plot(file, title, curves)
