"""Refines a searched kernel on patches from all over the frame."""

from torch import Tensor

from ..._weights import trained
from .._kernel import NormalEquations, least_squares_kernel, normal_equations, polished, predicted_errors, salient_edges
from .._trials import Pyramid, Trial, shapes, with_room
from ._network import EDGE_PENALTY, RIDGE, RefinementNetwork
from ._patches import Patches, patches_of
from ._poses import Poses, rescaled

PIXELS = 200_000  # of all patches together, which sets the cost of a round
ROUNDS = 3
_FIT_STEPS = 12  # as in training
HAZE = 0.02  # of a kernel's peak
_LONGEST_POLISHED = 9  # pixels of deviation: a longer kernel's polish mostly adds noise
_POLISH_LEAD = 0.12  # more than in any generated case: the network has then taken a soft scene for blur
_LONGEST_AT_ONCE = 56  # pixels: a longer kernel is first refined on a reduced picture


def refined_kernel(pyramid: Pyramid, kernel: Tensor, largest: int) -> Tensor:
    network = trained(RefinementNetwork, "refinement.npz", kernel)
    poses = Poses.of_kernel(kernel, kernel.new_zeros(2))
    previous = 1.0
    for scale in sorted({min(_LONGEST_AT_ONCE / len(kernel), 1.0), 1.0}):
        kernel = rescaled(poses, scale / previous, 1, round(largest * scale), may_turn=False).weights[0]
        patches = patches_of(pyramid, scale, len(kernel), PIXELS)
        for _ in range(ROUNDS):
            fitted = least_squares_kernel(network_equations(network, patches, kernel), kernel, RIDGE, _FIT_STEPS)
            kernel = shapes.centred(network.prior(fitted[None], kernel[None])[0])
        poses = poses._replace(weights=kernel[None])
        previous = scale
    kernel = shapes.tidied(kernel, HAZE)
    if shapes.axes(kernel)[1] > _LONGEST_POLISHED:
        return shapes.trimmed(kernel)
    return _with_polish(pyramid, with_room(kernel, 1, largest))


def _with_polish(pyramid: Pyramid, kernel: Tensor) -> Tensor:
    """The network leaves a kernel too thick, and the polish too thin. Their mean is truer than either."""
    level = pyramid.level_for(1, len(kernel))
    thin = shapes.resized(polished(level, kernel), len(kernel))
    own_error, thin_error = predicted_errors(level, [kernel, thin])
    if own_error > thin_error + _POLISH_LEAD:
        return shapes.trimmed(thin)
    return shapes.trimmed(thin + kernel.roll(shapes.mismatch(thin, kernel)[1], (0, 1)))


def network_equations(network: RefinementNetwork, patches: Patches, kernels: Tensor) -> NormalEquations:
    trial = Trial(patches.level, kernels)
    return normal_equations(salient_edges(network.edges, trial, EDGE_PENALTY), trial)
