"""One picture's way through `deblur`: set its margins aside, find its blur, measure it, and restore it."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ._blind import estimate_gamma, estimate_kernel
from ._model import (
    Measure,
    ToneCurve,
    filled,
    has_unlike_channels,
    inside_bars,
    measured,
    outside_empty_corners,
    without_stuck_pixels,
)
from ._restoration import Restoration
from ._solves import Piece, Report, Solver, Task, Tiling, merged, restore_in_tiles

_REPAIR_ROUNDS = 3  # a stuck pixel hides its neighbours, and the fainter ones too by raising the noise's estimate
_PLAINLY_STUCK = 12  # deviations: less than this may have been chance, and is not worth another round
_PLATEAU = 1e-6  # values this near the highest differ from it by rounding alone


@dataclass(frozen=True)
class Job:
    """The checked options of one call."""

    kernel: Tensor | None
    kernel_size: int | None
    noise: float | None
    prior: str
    strength: float
    boundary: str
    gamma: float | None
    force: bool
    solver: Solver
    tiling: Tiling

    def run(self, picture: Tensor, mask: Tensor | None, report: Report) -> Restoration:
        picture = picture if mask is None else filled(picture, mask)
        if self.boundary == "periodic":
            return self._without_margins(picture, mask, report)
        inside = inside_bars(picture)
        part = picture[:, *inside]
        if self.kernel is not None and any(a > b for a, b in zip(self.kernel.shape, part.shape[1:], strict=True)):
            inside, part = (slice(None), slice(None)), picture
        seen, visible = outside_empty_corners(part), None if mask is None else mask[inside]
        if seen is None and part.shape == picture.shape:
            return self._without_margins(picture, mask, report)
        if seen is not None:
            visible = seen if visible is None else seen & visible
        result = self._without_margins(part if seen is None else filled(part, seen), visible, report)
        image = picture.clamp(0, 1)
        image[:, *inside] = result.image if seen is None else torch.where(seen, result.image, image[:, *inside])
        return replace(result, image=image)

    def _without_margins(self, picture: Tensor, mask: Tensor | None, report: Report) -> Restoration:
        if self.kernel is not None:
            return self._restored(picture, self.kernel, mask, report)
        kernel, is_trusted = self.tiling.ranks.agreed(
            lambda: estimate_kernel(picture, self.gamma, self.kernel_size, self.tiling.device)
        )
        if kernel is None:
            kernel, parts = picture.new_ones(1, 1), _parts(picture)
            noise = sum(self._measured(part, kernel, mask).noise for part in parts) / len(parts)
            return Restoration(picture.clamp(0, 1), kernel, noise, True, 0, blur_found=False, outcome="unchanged")
        result = self._restored(picture, kernel.to(picture.device), mask, report)
        if is_trusted:
            return result
        return replace(result, image=result.image if self.force else picture.clamp(0, 1), outcome="failed")

    def _restored(self, picture: Tensor, kernel: Tensor, mask: Tensor | None, report: Report) -> Restoration:
        is_apart = self.prior == "learned" and self.tiling.ranks.agreed(lambda: has_unlike_channels(picture))
        parts, gamma = picture.split(1) if is_apart else _parts(picture), self.gamma or 1.0
        image, runs, noises = picture.new_zeros(picture.shape), [], []
        for i, (part, target) in enumerate(zip(parts, image.split(len(parts[0])), strict=True)):
            is_clipped, progress = self._is_clipped(part), share_of(report, i, len(parts))
            part, found = self._repaired(part, kernel, mask)
            if self.gamma is None and self.boundary == "open" and len(parts) == 1:  # as a camera's picture is
                gamma = self._gamma_of(part, kernel)
            task = self._task(kernel, found, gamma, is_clipped)
            runs.append(restore_in_tiles(task, self.tiling, Piece(part, mask, self.boundary), target, progress))
            noises.append(found.noise)
        (converged, iterations, history), noise = merged(runs), sum(noises) / len(noises)
        return Restoration(image.clamp_(0, 1), kernel, noise, converged, iterations, True, history, gamma)

    def _is_clipped(self, picture: Tensor) -> bool:
        """Clipping leaves a plateau. The learned prior asks for one, since it then gives up white as a bound."""
        top = float(picture.max())
        return top <= 1 and (self.prior != "learned" or int((picture >= top - _PLATEAU).count_nonzero()) > 1)

    def _gamma_of(self, picture: Tensor, kernel: Tensor) -> float:
        return self.tiling.ranks.agreed(lambda: estimate_gamma(picture, kernel, self.tiling.device))

    def _measured(self, picture: Tensor, kernel: Tensor, mask: Tensor | None) -> Measure:
        is_open = self.boundary == "open"
        return self.tiling.ranks.agreed(
            lambda: measured(picture, kernel, mask, self.noise, is_open, self.prior == "learned")
        )

    def _repaired(self, picture: Tensor, kernel: Tensor, mask: Tensor | None) -> tuple[Tensor, Measure]:
        found = self._measured(picture, kernel, mask)
        for _ in range(_REPAIR_ROUNDS if self.prior == "learned" else 0):
            noise = found.error
            repaired = without_stuck_pixels(picture, kernel.to(self.tiling.device), noise, found.detail.contrast)
            change = (
                0.0
                if repaired is None
                else max(float((a - b).abs().max()) for a, b in zip(repaired, picture, strict=True))
            )
            if not (change := self.tiling.ranks.agreed(functools.partial(float, change))):
                break
            picture = picture if repaired is None else repaired
            found = self._measured(picture, kernel, mask)
            if change < _PLAINLY_STUCK * noise:
                break
        return picture, found

    def _task(self, kernel: Tensor, found: Measure, gamma: float, is_clipped: bool) -> Task:
        return Task(
            kernel=kernel.to(self.tiling.device),
            curve=ToneCurve(gamma),
            noise=found.error,
            detail=found.detail,
            prior=self.prior,
            strength=self.strength,
            is_clipped=is_clipped,
            is_open=self.boundary == "open",
            is_noise_estimated=self.noise is None,
            solver=self.solver,
        )


def _parts(picture: Tensor) -> Sequence[Tensor]:
    """Three channels are one colour picture. Any other number are unrelated grey ones."""
    return [picture] if len(picture) == 3 else picture.split(1)


def share_of(report: Report | None, index: int, count: int) -> Report:
    """Reports the progress of one of `count` equal parts."""
    return lambda done: report and report((index + done) / count)
