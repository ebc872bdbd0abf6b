"""Methods by name."""

from .._names import METHOD_CLASSES, unknown
from ._parts import Method


def names() -> list[str]:
    """The names that `solve` takes as `method`.

    >>> names()[0]
    'auto'
    """
    return list(METHOD_CLASSES)


def as_method(method: object) -> Method:
    from .. import methods

    if isinstance(method, Method):
        return method
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"method must be an object, not the class itself: write {method.__name__}()")
    if not isinstance(method, str):
        raise TypeError(f"method must be a name or an object of torchvip.methods, not {method!r}")
    if method not in METHOD_CLASSES:
        raise ValueError(unknown("method", method, METHOD_CLASSES))
    return getattr(methods, METHOD_CLASSES[method])()
