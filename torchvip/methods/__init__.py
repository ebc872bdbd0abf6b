"""Solution methods. Each is an immutable record of options with a start and a step."""

from ._anchored import (
    AcceleratedReflected,
    AnchoredExtragradient,
    FastExtragradient,
    FastOptimistic,
    ProjectedReflected,
)
from ._contraction import DoubleInertialPC, Jolaoso, TanSunthrayuth, TianXu
from ._default import Accelerated, Anderson, Auto, Newton
from ._extragradient import Extragradient, RestartedExtragradient, SubgradientExtragradient, Tseng
from ._fixed_point_tseng import FixedPointTseng, Muangchoo, TanZhouLi
from ._inertial_tseng import Gibali, InertialTseng, ThongHieu
from ._irpm import IRPM, HalpernIRPM, NoorTwoStep, ProjectedGradient
from ._names import as_method as as_method
from ._names import names
from ._parts import VI, Method, State, Trial, armijo, bounded_inertia, half_space
from ._parts import Counts as Counts
from ._parts import Feedback as Feedback
from ._parts import PrimalDual as PrimalDual
from ._parts import Report as Report
from ._parts import Structure as Structure
from ._parts import has_stages as has_stages
from ._parts import informed as informed
from ._parts import local_step as local_step
from ._parts import may_refuse as may_refuse
from ._parts import measured_step as measured_step
from ._parts import natural_residual as natural_residual
from ._parts import natural_residuals as natural_residuals
from ._parts import relaxed as relaxed
from ._parts import report_of as report_of
from ._parts import resolved as resolved
from ._single_call import ForwardReflected, GoldenRatio, Optimistic
from ._two_subgradient import AlakoyaMewomo, DoubleInertialTSEM, TwoSubgradientExtragradient

__all__ = [
    "IRPM",
    "VI",
    "Accelerated",
    "AcceleratedReflected",
    "AlakoyaMewomo",
    "AnchoredExtragradient",
    "Anderson",
    "Auto",
    "DoubleInertialPC",
    "DoubleInertialTSEM",
    "Extragradient",
    "FastExtragradient",
    "FastOptimistic",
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
    "ProjectedReflected",
    "RestartedExtragradient",
    "State",
    "SubgradientExtragradient",
    "TanSunthrayuth",
    "TanZhouLi",
    "ThongHieu",
    "TianXu",
    "Trial",
    "Tseng",
    "TwoSubgradientExtragradient",
    "armijo",
    "bounded_inertia",
    "half_space",
    "names",
]
