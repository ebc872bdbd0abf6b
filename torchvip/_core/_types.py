"""The types of what users pass."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from torch import Tensor

Map: TypeAlias = Callable[[Tensor], Tensor]
Data: TypeAlias = Tensor | np.ndarray | Sequence[Any] | float
Point: TypeAlias = Tensor | tuple[Any, ...] | dict[Any, Any]  # a tensor, or a tuple or dict of points
