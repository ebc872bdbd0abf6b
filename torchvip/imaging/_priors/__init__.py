"""The priors and their weights."""

from ._learned import ProposedNumerator, trained_network
from ._network import Network
from ._recipe import CONSTANTS, Stage, stages
from ._smoothness import Parted, Seams
from ._unrolled import HARDNESS_RANGE, Conditions, Proposal, network_curve, propose

__all__ = [
    "CONSTANTS",
    "HARDNESS_RANGE",
    "Conditions",
    "Network",
    "Parted",
    "Proposal",
    "ProposedNumerator",
    "Seams",
    "Stage",
    "network_curve",
    "propose",
    "stages",
    "trained_network",
]
