"""The priors and their weights."""

from ._denoiser import Denoiser, denoised
from ._learned import ProposedNumerator, hardness_of, proposed
from ._network import Network
from ._recipe import CONSTANTS, Stage, stages
from ._smoothness import Parted, Seams
from ._unrolled import HARDNESS_RANGE, Conditions, Proposal, propose

__all__ = [
    "CONSTANTS",
    "HARDNESS_RANGE",
    "Conditions",
    "Denoiser",
    "Network",
    "Parted",
    "Proposal",
    "ProposedNumerator",
    "Seams",
    "Stage",
    "denoised",
    "hardness_of",
    "propose",
    "proposed",
    "stages",
]
