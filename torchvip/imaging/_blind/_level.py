"""The two halves of one round of blind estimation: a sharp-edged scene from a kernel, and a kernel from that scene."""

import torch
from torch import Tensor

from ..._solver import solve
from ...methods import Accelerated
from ...sets import Simplex
from .._blur import dilated, fast_size, filtered, gradient_power, power, transfer_function
from .._model import continued


def differences(image: Tensor) -> Tensor:
    return torch.stack([image.roll(-1, 0), image.roll(-1, 1)]).sub_(image)


class Level:
    """A grey picture at one scale of the pyramid, for square kernels of odd side `size`."""

    def __init__(self, picture: Tensor, clipped: Tensor, size: int) -> None:
        height, width = picture.shape
        self.size, self.observed = size, continued(picture, [fast_size(side + size) for side in picture.shape])
        self.shape, self.spectrum = self.observed.shape, torch.fft.rfft2(self.observed)
        self.slopes, self.roughness = torch.fft.rfft2(differences(self.observed)), gradient_power(self.shape, picture)
        # Clipped lights have sharp rims whatever the blur, so their surroundings are left out, if that leaves enough.
        near = dilated(clipped[None], size // 2)[0] > 0.05
        usable = ~near if near.float().mean() < 0.5 else torch.ones_like(near)
        self.usable = torch.zeros_like(self.observed)
        self.usable[: height - 1, : width - 1] = usable[:-1, :-1]

    def scene(self, kernel: Tensor, price: float) -> Tensor:
        """Minimises |k * w - y|^2 + price * (the number of edges in w), by the splitting of Xu et al. (2011)."""
        response = transfer_function(kernel, self.shape)
        pulled, passed = self.spectrum * response.conj(), power(response)
        scene, stiffness = self.observed, 2 * price
        while stiffness < 50:
            down, across = slopes = differences(scene)
            slopes *= torch.addcmul(down * down, across, across).ge_(price / stiffness)
            target = torch.fft.rfft2(down.roll(1, 0).sub_(down).add_(across.roll(1, 1)).sub_(across))
            gain = torch.add(passed, self.roughness, alpha=stiffness).reciprocal_()
            scene = torch.fft.irfft2(torch.add(pulled, target, alpha=stiffness).mul_(gain), s=self.shape)
            stiffness *= 2
        return scene

    def energy(self, kernel: Tensor, price: float = 1e-3) -> float:
        """What `scene` minimises. The truer kernel explains the picture with fewer edges (Cho and Lee, 2017)."""
        scene = self.scene(kernel, price)
        misfit = (filtered(scene, transfer_function(kernel, self.shape)) - self.observed).square()
        edges = (differences(scene).square().sum(0) / 0.01**2).clamp_max(1)
        return float(((misfit + price * edges) * self.usable).sum())

    def kernel(self, scene: Tensor, start: Tensor, share: float) -> Tensor:
        """The kernel that best blurs the strongest `share` of the scene's slopes into the picture's.

        That is least squares over a simplex. Its normal equations need only correlations up to twice the kernel's
        size, so the solve costs the same for any picture.
        """
        slopes, n = differences(scene) * self.usable, self.size
        if share < 1:
            strength = slopes.square().sum(0)
            slopes *= strength >= strength.flatten().kthvalue(int((1 - share) * strength.numel()))[0]
        edges = torch.fft.rfft2(slopes)
        auto = torch.fft.irfft2(power(edges).sum(0), s=self.shape)
        cross = torch.fft.irfft2((edges.conj() * self.slopes).sum(0), s=self.shape)
        if auto[0, 0] <= 1e-10:
            return start
        target = cross.roll((n // 2, n // 2), (0, 1))[:n, :n] / auto[0, 0]
        near, canvas = auto.roll((n - 1, n - 1), (0, 1))[: 2 * n - 1, : 2 * n - 1] / auto[0, 0], [fast_size(2 * n)] * 2
        response = transfer_function(near, canvas).real + 0.05  # a little ridge keeps the kernel from breaking up

        def F(k: Tensor) -> Tensor:
            return torch.fft.irfft2(torch.fft.rfft2(k, s=canvas) * response, s=canvas)[:n, :n] - target

        # A rough answer will do, since the next round goes on from it.
        method = Accelerated(step_size=1 / float(response.max()))
        return solve(F, Simplex(), start, method=method, tol=1e-4, max_iter=48 if share == 1 else 12).x
