"""Functions that a compiled program may call, and that torch.compile must not trace."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

Parameters = ParamSpec("Parameters")
Value = TypeVar("Value")


def outside_graphs(function: Callable[Parameters, Value]) -> Callable[Parameters, Value]:
    """For work that branches on values. Decorating with `torch.compiler.disable` would import the compiler at once."""

    @functools.wraps(function)
    def call(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Value:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(function)(*args, **kwargs)
        return function(*args, **kwargs)

    return call
