"""The methods' names. This file imports nothing heavy: the command reads it to check its arguments without torch."""

import difflib
from collections.abc import Iterable

METHOD_CLASSES = {
    "auto": "Auto",
    "anderson": "Anderson",
    "restarted-extragradient": "RestartedExtragradient",
    "newton": "Newton",
    "accelerated": "Accelerated",
    "golden-ratio": "GoldenRatio",
    "forward-reflected": "ForwardReflected",
    "optimistic": "Optimistic",
    "projected-reflected": "ProjectedReflected",
    "anchored-extragradient": "AnchoredExtragradient",
    "fast-extragradient": "FastExtragradient",
    "fast-optimistic": "FastOptimistic",
    "accelerated-reflected": "AcceleratedReflected",
    "irpm": "IRPM",
    "halpern-irpm": "HalpernIRPM",
    "double-inertial-tsem": "DoubleInertialTSEM",
    "inertial-tseng": "InertialTseng",
    "fixed-point-tseng": "FixedPointTseng",
    "double-inertial-pc": "DoubleInertialPC",
    "extragradient": "Extragradient",
    "tseng": "Tseng",
    "subgradient-extragradient": "SubgradientExtragradient",
    "two-subgradient-extragradient": "TwoSubgradientExtragradient",
    "projected-gradient": "ProjectedGradient",
    "noor-two-step": "NoorTwoStep",
    "alakoya-mewomo": "AlakoyaMewomo",
    "muangchoo": "Muangchoo",
    "tan-sunthrayuth": "TanSunthrayuth",
    "tan-zhou-li": "TanZhouLi",
    "thong-hieu": "ThongHieu",
    "gibali": "Gibali",
    "tian-xu": "TianXu",
    "jolaoso": "Jolaoso",
}


def is_in_file(name: str) -> bool:
    """Whether it is meant as FILE.py:NAME."""
    return name.endswith(".py") or ".py:" in name


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """The message for a name that is not among the known ones."""
    choices = list(known)
    close = difflib.get_close_matches(str(name).lower(), choices, n=1)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    return f"unknown {kind} {name!r}{hint}; choose from {', '.join(choices)}"
