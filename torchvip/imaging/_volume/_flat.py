"""`deblur` with `prior="poisson"`: each channel of a flat picture is a stack of one plane."""

from collections import Counter
from dataclasses import replace

import torch
from torch import Tensor

from .._restoration import Restoration
from .._solves import Report, share_of
from ._restore import PhotonRestorer


def restore_channels(
    restorer: PhotonRestorer, picture: Tensor, kernel: Tensor, mask: Tensor | None, report: Report
) -> Restoration:
    """Of a picture (C, H, W)."""
    results = [
        restorer.run(channel[None], kernel[None], mask, share_of(report, i, len(picture)))
        for i, channel in enumerate(picture)
    ]
    return replace(
        results[0],
        image=torch.cat([result.image for result in results]),
        kernel=kernel,
        noise=sum(result.noise for result in results) / len(results),
        converged=all(result.converged for result in results),
        iterations=max(result.iterations for result in results),
        excluded=dict(sum((Counter(result.excluded) for result in results), Counter[str]())),
    )
