"""Restores a picture whose blur is known: measures its noise and its tone curve, mends stuck pixels, and solves."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ._blind import estimate_gamma, even_part, expected_gamma
from ._checks import normalised_kernel
from ._differentiable import restore_differentiably
from ._model import Measure, ToneCurve, filled, has_unlike_channels, measured, without_stuck_pixels
from ._priors import Denoiser
from ._restoration import Restoration
from ._solves import Piece, Report, Run, Solver, Task, Tiling, merged, restore_in_tiles, share_of
from ._varying import EstimatedBlur, VaryingBlur, central_kernel, stretched

_REPAIR_ROUNDS = 3  # a stuck pixel hides its neighbours, and the fainter ones too by raising the noise's estimate
_PLAINLY_STUCK = 12  # deviations: less than this may have been chance, and is not worth another round
_PLATEAU = 1e-6  # values this near the highest differ from it by rounding alone


@dataclass(frozen=True)
class KnownBlurRestorer:
    """The options of `deblur` that do not concern the search for a blur."""

    noise: float | None
    prior: str
    strength: float
    boundary: str
    gamma: float | None
    solver: Solver
    tiling: Tiling
    denoiser: Denoiser | None = None  # in the place of the learned prior's network

    def with_varying_blur(self, picture: Tensor, blur: VaryingBlur, mask: Tensor | None, report: Report) -> Restoration:
        if tuple(blur.shape) != picture.shape[1:]:
            sizes = [f"{width} x {height}" for height, width in (blur.shape, picture.shape[1:])]
            raise ValueError(f"the varying blur belongs to a picture of {sizes[0]}, but this one is {sizes[1]}")
        kernels = torch.stack([normalised_kernel(kernel.detach(), picture) for kernel in blur.kernels.flatten(0, 1)])
        observed = picture
        if blur.outline is not None:
            inside = stretched(blur.outline, picture) >= 0.5
            mask = inside if mask is None else mask & inside
            observed = filled(picture, mask)
        restorer = self
        if isinstance(blur, EstimatedBlur) and self.given_gamma(picture) is None:
            restorer = replace(self, gamma=blur.gamma)
        result = restorer.with_kernels(observed, kernels.view(blur.kernels.shape), mask, report)
        return blended(result, picture, blur)

    def with_kernels(self, picture: Tensor, kernels: Tensor, mask: Tensor | None, report: Report) -> Restoration:
        """`kernels` is their grid over the frame, (rows, columns, h, w)."""
        has_network = self.prior == "learned" and self.denoiser is None
        is_apart = has_network and self.tiling.ranks.agreed(lambda: has_unlike_channels(picture))
        parts = picture.split(1) if is_apart else _parts(picture)
        is_even = kernels.shape[:2] == (1, 1)
        window, kernel = even_part(picture, kernels)
        image = picture.new_zeros(picture.shape)
        gamma = self.gamma or 1.0
        runs = []
        noises = []
        for i, (part, target) in enumerate(zip(parts, image.split(len(parts[0])), strict=True)):
            is_clipped = self._is_clipped(part)
            part, found = self._repaired(part, window, kernel, mask)
            if self.given_gamma(picture) is None and not is_apart:
                gamma = self._gamma_of(part[:, *window], kernel, is_even)
            task = self._task(kernel, found, gamma, is_clipped)
            whole = Piece(part, mask, self.boundary)
            runs.append(restore_in_tiles(task, kernels, self.tiling, whole, target, share_of(report, i, len(parts))))
            noises.append(found.noise)
        shown = kernel if is_even else central_kernel(kernels)
        return _restoration(image.clamp_(0, 1), shown, noises, runs, gamma)

    def differentiably(self, picture: Tensor, kernel: Tensor, mask: Tensor | None) -> Restoration:
        picture = picture if mask is None else filled(picture, mask)
        parts = _parts(picture)
        gamma = self.gamma or 1.0
        if self.given_gamma(picture) is None:
            gamma = self._gamma_of(picture.detach(), kernel.detach(), is_even=True)
        device = self.tiling.device
        visible = None if mask is None else mask.to(device)
        images = []
        runs = []
        noises = []
        for part in parts:
            found = self._measured(part.detach(), kernel.detach(), mask)
            image, run = restore_differentiably(self._task(kernel, found, gamma, False), part.to(device), visible)
            images.append(image.to(picture.device))
            runs.append(run)
            noises.append(found.noise)
        return _restoration(torch.cat(images), kernel, noises, runs, gamma)

    def unchanged(self, picture: Tensor, mask: Tensor | None) -> Restoration:
        kernel = picture.new_ones(1, 1)
        noises = [self._measured(part, kernel, mask).noise for part in _parts(picture)]
        result = _restoration(picture.clamp(0, 1), kernel, noises, [], 1.0)
        return replace(result, blur_found=False, outcome="unchanged")

    def given_gamma(self, picture: Tensor) -> float | None:
        """None if the tone curve is to be found: in a camera's picture, which is grey or in colour and has a rim."""
        if self.gamma is None and self.boundary == "open" and len(_parts(picture)) == 1:
            return None
        return self.gamma or 1.0

    def _is_clipped(self, picture: Tensor) -> bool:
        """Clipping leaves a plateau. The learned prior asks for one, since it then gives up white as a bound."""
        top = float(picture.max())
        return top <= 1 and (self.prior != "learned" or int((picture >= top - _PLATEAU).count_nonzero()) > 1)

    def _gamma_of(self, picture: Tensor, kernel: Tensor, is_even: bool) -> float:
        estimate = estimate_gamma if is_even else expected_gamma
        return self.tiling.ranks.agreed(lambda: estimate(picture, kernel, self.tiling.device))

    def _measured(self, picture: Tensor, kernel: Tensor, mask: Tensor | None) -> Measure:
        is_open = self.boundary == "open"
        is_scale_free = self.prior == "learned"
        return self.tiling.ranks.agreed(lambda: measured(picture, kernel, mask, self.noise, is_open, is_scale_free))

    def _repaired(
        self, picture: Tensor, window: tuple[slice, slice], kernel: Tensor, mask: Tensor | None
    ) -> tuple[Tensor, Measure]:
        """The picture without its stuck pixels, and what is measured in its `window`."""
        visible = None if mask is None else mask[window]
        found = self._measured(picture[:, *window], kernel, visible)
        for _ in range(_REPAIR_ROUNDS if self.prior == "learned" else 0):
            noise = found.error
            repaired = without_stuck_pixels(picture, kernel.to(self.tiling.device), noise, found.detail.contrast)
            change = self.tiling.ranks.agreed(functools.partial(_largest_change, picture, repaired))
            if not change:
                break
            picture = picture if repaired is None else repaired
            found = self._measured(picture[:, *window], kernel, visible)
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
            denoiser=self.denoiser,
        )


def blended(result: Restoration, picture: Tensor, blur: VaryingBlur) -> Restoration:
    """The result where the blur's weight says, and elsewhere the picture."""
    if blur.weight is None:
        return replace(result, blur=blur)
    image = torch.lerp(picture.clamp(0, 1), result.image, stretched(blur.weight, picture))
    return replace(result, image=image, blur=blur)


def _restoration(image: Tensor, kernel: Tensor, noises: list[float], runs: list[Run], gamma: float) -> Restoration:
    run = merged(runs)
    noise = sum(noises) / len(noises)
    return Restoration(image, kernel, noise, run.converged, run.iterations, history=run.history, gamma=gamma)


def _parts(picture: Tensor) -> Sequence[Tensor]:
    """Three channels are one colour picture. Any other number are unrelated grey ones."""
    return [picture] if len(picture) == 3 else picture.split(1)


def _largest_change(picture: Tensor, repaired: Tensor | None) -> float:
    if repaired is None:
        return 0.0
    return max(float((new - old).abs().max()) for new, old in zip(repaired, picture, strict=True))
