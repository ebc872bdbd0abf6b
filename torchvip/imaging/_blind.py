"""Estimates an unknown blur, coarse to fine."""

import math
import warnings

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, max_pool2d, pad

from .._solver import ConvergenceWarning, solve
from ..methods import Accelerated
from ..sets import Simplex
from ._blur import fast_size, gradient_power, power, transfer_function
from ._misfit import _continued

Q = dict(lam0=4e-3, lam1=4e-4, rounds=5, gam=2e-3, prune=0.05, fine=4, flam=2e-4, fprune=0.02, thr=0.0, bmax=1e3, ratio=0.71, kappa=2.0, size=31, fin="l0")


def differences(image: Tensor) -> Tensor:
    return torch.stack([image.roll(-1, 0) - image, image.roll(-1, 1) - image])


class Level:
    def __init__(self, picture: Tensor, size: int) -> None:
        self.size, self.frame = size, picture.shape
        self.observed = _continued(picture, [fast_size(side + size) for side in picture.shape])
        self.shape = self.observed.shape
        self.spectrum = torch.fft.rfft2(self.observed)
        self.roughness = gradient_power(self.shape, picture)
        self.inside = torch.zeros_like(self.observed)
        m = size // 2
        self.inside[m // 2 : picture.shape[0] - 1 - m // 2, m // 2 : picture.shape[1] - 1 - m // 2] = 1
        self.valid = torch.zeros_like(self.observed)
        self.valid[: picture.shape[0] - 1, : picture.shape[1] - 1] = 1
        self.slopes = torch.fft.rfft2(differences(self.observed))

    def sharp(self, kernel: Tensor, price: float) -> Tensor:
        response = transfer_function(kernel, self.shape)
        pulled, passed = self.spectrum * response.conj(), power(response)
        scene, stiffness = self.observed, 2 * price
        while stiffness < Q["bmax"]:
            slopes = differences(scene)
            if Q["fin"] == "l0" or not self.final:
                slopes *= slopes.square().sum(0) >= price / stiffness
            else:
                n = slopes.square().sum(0).sqrt() + 1e-9
                slopes *= (1 - Q["fin"] * price / stiffness * n**-1.4).relu()
            target = slopes[0].roll(1, 0) + slopes[1].roll(1, 1) - slopes.sum(0)
            scene = torch.fft.irfft2((pulled + stiffness * torch.fft.rfft2(target)) / (passed + stiffness * self.roughness), s=self.shape)
            stiffness *= Q["kappa"]
        return scene

    final = False

    def fit(self, scene: Tensor, kernel: Tensor, keep: float) -> Tensor:
        slopes = differences(scene) * self.valid
        if keep:
            strength = slopes.square().sum(0)
            slopes = slopes * (strength >= strength.flatten().kthvalue(max(1, int(strength.numel() - keep)))[0])
        edges = torch.fft.rfft2(slopes)
        n, m = self.size, self.size // 2
        cross = torch.fft.irfft2((edges.conj() * self.slopes).sum(0), s=self.shape).roll((m, m), (0, 1))[:n, :n]
        auto = torch.fft.irfft2(power(edges).sum(0), s=self.shape)
        scale = auto[0, 0].clamp_min(1e-12)
        auto = auto.roll((n - 1, n - 1), (0, 1))[: 2 * n - 1, : 2 * n - 1] / scale
        side = fast_size(2 * n - 1)
        response = transfer_function(auto, (side, side)).real + Q["gam"] * n
        cross = cross / scale

        def F(k: Tensor) -> Tensor:
            return torch.fft.irfft2(torch.fft.rfft2(k, s=(side, side)) * response, s=(side, side))[:n, :n] - cross

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            return solve(F, Simplex(), kernel, method=Accelerated(step_size=1 / float(response.max())), tol=1e-4, max_iter=Q.get("it", 48)).x


def cleaned(kernel: Tensor, prune: float) -> Tensor:
    from scipy import ndimage

    strong = kernel > prune * kernel.max()
    labels, count = ndimage.label(strong.numpy(), structure=[[1] * 3] * 3)
    labels = torch.from_numpy(labels).long()
    mass = torch.zeros(count + 1).index_add_(0, labels.flatten(), kernel.flatten())
    mass[0] = 0
    keep = (mass >= min(Q.get("speck", 0.04), float(mass.max())))[labels]
    if Q.get("dil"):
        keep = max_pool2d(keep[None].float(), 3, 1, 1)[0]
    kernel = kernel * keep
    kernel = kernel / kernel.sum()
    n = len(kernel)
    i = torch.arange(n) - n // 2
    r, c = round(float(kernel.sum(1) @ i.float())), round(float(kernel.sum(0) @ i.float()))
    kernel = pad(kernel, (-c, c, -r, r))
    return kernel / kernel.sum()


def zoom(image, f):
    return interpolate(image[None, None], size=[round(s * f) for s in image.shape], mode="bilinear", antialias=True)[0, 0]


def estimate_kernel(picture, size, device):
    size = size or Q["size"]
    grey = picture.mean(0)
    grey = grey / grey.std() * 0.2
    levels = math.ceil(math.log(5 / size) / math.log(Q["ratio"]))
    kernel = None
    for depth in range(levels, -1, -1):
        f = Q["ratio"] ** depth
        n = max(int(size * f) // 2 * 2 + 1, 3)
        level = Level(zoom(grey, f) if depth else grey, n)
        if kernel is None:
            kernel = torch.zeros(n, n)
            kernel[n // 2, n // 2] = 1
        else:
            g = (torch.arange(n) - n // 2) * Q["ratio"] / (len(kernel) // 2 + 0.5)
            grid = torch.stack(torch.meshgrid(g, g, indexing="xy"), -1)
            kernel = torch.nn.functional.grid_sample(kernel[None, None], grid[None], align_corners=False)[0, 0]
            kernel /= kernel.sum()
        for j in range(Q["rounds"]):
            t = ((levels - depth) * Q["rounds"] + j) / ((levels + 1) * Q["rounds"] - 1)
            price = Q["lam0"] * (Q["lam1"] / Q["lam0"]) ** t
            keep = Q["thr"] * n * math.sqrt(level.observed.numel())
            kernel = cleaned(level.fit(level.sharp(kernel, price), kernel, keep), Q["prune"])
    level.final = True
    for j in range(Q["fine"]):
        kernel = cleaned(level.fit(level.sharp(kernel, Q["flam"]), kernel, 0), Q["fprune"])
    return kernel
