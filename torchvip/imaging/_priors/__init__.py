"""The priors and their weights."""

from ._learned import ProposedNumerator, proposed
from ._network import Network
from ._recipe import CONSTANTS, Stage, stages
from ._smoothness import Parted, Seams
from ._unrolled import Conditions, Proposal, network_curve, propose

__all__ = [
    "CONSTANTS",
    "Conditions",
    "Network",
    "Parted",
    "Proposal",
    "ProposedNumerator",
    "Seams",
    "Stage",
    "network_curve",
    "propose",
    "proposed",
    "stages",
]
