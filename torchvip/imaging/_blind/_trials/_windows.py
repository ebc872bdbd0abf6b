"""Where in a picture to look."""

from torch import Tensor
from torch.nn.functional import avg_pool2d

from ..._model import WHITE


def richest_window(picture: Tensor, side: int) -> tuple[slice, slice]:
    """The window with the most edges in all directions, as a thumbnail shows them."""
    sides = picture.shape[1:]
    if max(sides) <= side or min(sides) < 8:
        return slice(None), slice(None)
    stride = max(max(sides) // 1024, 1)
    grey = picture[:, ::stride, ::stride].mean(0, keepdim=True)
    grey = avg_pool2d(grey, [max(min(4, length // 2), 1) for length in grey.shape[1:]])
    unclipped = (grey < WHITE * grey.max())[:, 1:, 1:]
    down = grey.diff(dim=1)[:, :, 1:] * unclipped
    across = grey.diff(dim=2)[:, 1:] * unclipped
    cells = [min(max(side // (4 * stride), 1), length) for length in down.shape[1:]]
    steps = [max(cell // 8, 1) for cell in cells]
    a, b, c = (avg_pool2d(part, cells, steps)[0] for part in (down * down, across * across, down * across))
    corner = divmod(int((a * b - c * c).argmax()), a.shape[1])
    top, left = (max(min(i * step * 4 * stride, n - side), 0) for i, step, n in zip(corner, steps, sides, strict=True))
    return slice(top, top + side), slice(left, left + side)
