"""One picture's way through `deblur`: measure it, then restore it."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ._blind import estimate_kernel
from ._model import Detail, ToneCurve, detail, filled, measure, noise_level, with_model_error, without_stuck_pixels
from ._restoration import Restoration
from ._solves import Piece, Report, Solver, Task, Tiling, merged, restore_in_tiles

_LEAST_NOISE = 2e-4  # below this float32 cannot finish the solves
_REPAIR_ROUNDS = 2  # the first repairs lower the noise's estimate, and fainter stuck pixels then stand out


class _Measure(NamedTuple):
    noise: float  # as reported
    error: float  # with what the model gets wrong
    detail: Detail


@dataclass(frozen=True)
class Job:
    """The checked options of one call."""

    kernel: Tensor | None
    kernel_size: int | None
    noise: float | None
    prior: str
    strength: float
    boundary: str
    solver: Solver
    tiling: Tiling

    def run(self, picture: Tensor, mask: Tensor | None, report: Report) -> Restoration:
        picture, device = picture if mask is None else filled(picture, mask), self.tiling.device
        found = self.kernel
        if found is None:
            found = self.tiling.ranks.agreed(lambda: estimate_kernel(picture, self.kernel_size, device))
        kernel = picture.new_ones(1, 1) if found is None else found.to(picture.device)
        # Three channels are one colour picture. Any other number are unrelated grey ones.
        parts = [picture] if len(picture) == 3 else picture.split(1)
        if found is None:
            noise = sum(self._measure(part, kernel, mask).noise for part in parts) / len(parts)
            return Restoration(picture.clamp(0, 1), kernel, noise, True, 0, blur_found=False)
        image, runs, noises = picture.new_zeros(picture.shape), [], []
        for i, (part, target) in enumerate(zip(parts, image.split(len(parts[0])), strict=True)):
            is_clipped = float(part.max()) <= 1
            part, measured = self._repaired(part, kernel, mask)
            noises.append(measured.noise)
            task, whole = self._task(kernel.to(device), measured, is_clipped), Piece(part, mask, self.boundary)
            runs.append(restore_in_tiles(task, self.tiling, whole, target, share_of(report, i, len(parts))))
        converged, iterations, history = merged(runs)
        return Restoration(
            image.clamp_(0, 1), kernel, sum(noises) / len(noises), converged, iterations, history=history
        )

    def _measure(self, picture: Tensor, kernel: Tensor, mask: Tensor | None) -> _Measure:
        def decide() -> _Measure:
            spectrum = measure(picture, kernel, mask)
            white = noise_level(spectrum)
            noise = error = white if self.noise is None else self.noise
            if self.noise is None and self.boundary == "open":
                error = with_model_error(spectrum, noise)
            error = max(error, _LEAST_NOISE)
            return _Measure(noise, error, detail(spectrum, error, min(error, white)))

        return self.tiling.ranks.agreed(decide)

    def _repaired(self, picture: Tensor, kernel: Tensor, mask: Tensor | None) -> tuple[Tensor, _Measure]:
        measured = self._measure(picture, kernel, mask)
        for _ in range(_REPAIR_ROUNDS if self.prior == "learned" else 0):
            noise, contrast = measured.error, measured.detail.contrast
            repaired = without_stuck_pixels(picture, kernel.to(self.tiling.device), noise, contrast)
            if not self.tiling.ranks.agreed(lambda repaired=repaired: repaired is not None):  # type: ignore[misc]
                break
            picture = picture if repaired is None else repaired
            measured = self._measure(picture, kernel, mask)
            if measured.error > 0.9 * noise:
                break
        return picture, measured

    def _task(self, kernel: Tensor, measured: _Measure, is_clipped: bool) -> Task:
        return Task(
            kernel=kernel,
            curve=ToneCurve(1.0),
            noise=measured.error,
            detail=measured.detail,
            prior=self.prior,
            strength=self.strength,
            is_clipped=is_clipped,
            is_open=self.boundary == "open",
            is_noise_estimated=self.noise is None,
            solver=self.solver,
        )


def share_of(report: Report | None, index: int, count: int) -> Report:
    """Reports the progress of one of `count` equal parts."""
    return lambda done: report and report((index + done) / count)
