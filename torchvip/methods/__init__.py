"""Solution methods. Each is an immutable record of options with a start and a step."""

from ._accelerated import Accelerated
from ._anderson import Anderson
from ._auto import Auto
from ._base import Method, State
from ._contraction import DoubleInertialPC, Jolaoso, TanSunthrayuth, TianXu
from ._extragradient import Extragradient, SubgradientExtragradient, Tseng
from ._fixed_point_tseng import FixedPointTseng, Muangchoo, TanZhouLi
from ._inertial_tseng import Gibali, InertialTseng, ThongHieu
from ._irpm import IRPM, HalpernIRPM, NoorTwoStep, ProjectedGradient
from ._names import names
from ._newton import Newton
from ._restarts import RestartedExtragradient
from ._single_call import ForwardReflected, GoldenRatio, Optimistic
from ._two_subgradient import AlakoyaMewomo, DoubleInertialTSEM, TwoSubgradientExtragradient
from ._vi import VI

__all__ = [
    "IRPM",
    "VI",
    "Accelerated",
    "AlakoyaMewomo",
    "Anderson",
    "Auto",
    "DoubleInertialPC",
    "DoubleInertialTSEM",
    "Extragradient",
    "FixedPointTseng",
    "ForwardReflected",
    "Gibali",
    "GoldenRatio",
    "HalpernIRPM",
    "InertialTseng",
    "Jolaoso",
    "Method",
    "Muangchoo",
    "Newton",
    "NoorTwoStep",
    "Optimistic",
    "ProjectedGradient",
    "RestartedExtragradient",
    "State",
    "SubgradientExtragradient",
    "TanSunthrayuth",
    "TanZhouLi",
    "ThongHieu",
    "TianXu",
    "Tseng",
    "TwoSubgradientExtragradient",
    "names",
]
