"""The files beside a result: its blur, its comparison sheet, its convergence plot and its part of the report."""

import numpy as np

from torchvip import imaging

from . import page
from .errors import printable
from .files.varying import write_varying_blur
from .files.writing import atomically
from .options import Options
from .plan import SAMPLE, Job
from .report import Record
from .scene import Scene
from .stack_views import StackViews
from .views import insets_of

Curves = dict[str, list[float]]  # each method's residuals
_CAPTIONS = {"restored": "restored", "unchanged": "no blur found", "failed": "failed"}


def write_companions(
    job: Job,
    scene: Scene,
    result: imaging.Restoration,
    record: Record,
    curves: Curves,
    options: Options,
    views: StackViews | None,
) -> None:
    from . import figures  # matplotlib and torchvision take a while to load

    if record.kernel:
        with atomically(job.path("kernel.npy")) as file:
            np.save(file, result.kernel.numpy())
        if options.linear:  # the estimate then has no curve of its own
            job.path("gamma.txt").unlink(missing_ok=True)
        else:
            with atomically(job.path("gamma.txt")) as file:
                file.write(f"{result.gamma}\n".encode())
    if record.blur:
        with atomically(job.path("blur.npz")) as file:
            write_varying_blur(file, result.blur)
    panels = [] if scene.original is None else [figures.Panel("original", scene.original, None)]
    panels.append(figures.Panel("input" if options.restore else "degraded", scene.blurred, record.degraded))
    panels.append(figures.Panel(_CAPTIONS[record.outcome], result.image, record.runs[0].restored))
    title = printable(job.source.name if job.source else SAMPLE)
    insets = insets_of(result, is_estimated=bool(record.kernel))
    with atomically(job.path("comparison.png")) as file:
        figures.comparison_sheet(file, title, panels, insets, scene.picture.is_cmyk)
    if curves:
        with atomically(job.path("convergence.png")) as file:
            figures.convergence_plot(file, title, curves)
    if options.report:
        page.write_entry(options.out, record, scene, result.image, insets if result.blur_found else [], views)
    else:
        page.forget_entry(options.out, record)
