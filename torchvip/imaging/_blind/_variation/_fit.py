"""The weights on a camera's poses that best blur the patches' edges into them: an inequality over a simplex."""

import torch
from torch import Tensor

from ...._solver import solve
from ....methods import Accelerated
from ....sets import Simplex
from ..._blur import fast_size, transfer_function
from .._kernel import NormalEquations
from ._poses import Dictionary

_STEPS = 40  # the angles differ in little, so this takes more steps than one kernel does


def least_squares_poses(equations: NormalEquations, dictionary: Dictionary, start: Tensor, ridge: float) -> Tensor:
    """A patch counts by the root of its edges' energy, so that the faint corners of the frame are heard too."""
    energies = equations.autocorrelation.amax((1, 2), keepdim=True) + 1e-12
    votes = energies.sqrt() / energies.sqrt().sum()
    n = start.shape[-1]
    canvas = [fast_size(2 * n)] * 2
    responses = votes * (transfer_function(equations.autocorrelation / energies, canvas).real + ridge)
    targets = votes * equations.correlation / energies

    def F(weights: Tensor) -> Tensor:
        spectra = torch.fft.rfft2(dictionary.kernels(weights), s=canvas)
        return dictionary.adjoint(torch.fft.irfft2(spectra * responses, s=canvas)[:, :n, :n] - targets)

    method = Accelerated(step_size=1 / (len(start) * float(responses.sum(0).max())))
    return solve(F, Simplex(), start, method=method, tol=1e-6, max_iter=_STEPS).x
