"""The edge network, which steers the search for a kernel."""

from torch import Tensor, nn
from torch.nn.functional import pixel_shuffle

from .._trials import ResidualBlock, unshuffled, zero_initialised

_FINE = 32  # channels at half the picture's size
_MIDDLE = 64
_COARSE = 80


class EdgeNetwork(nn.Module):
    """A U-Net that sharpens and picks the edges to fit a kernel to."""

    def __init__(self) -> None:
        super().__init__()
        self.head = nn.Conv2d(4 * 9, _FINE, 3, padding=1)
        self.blocks = nn.ModuleList(map(ResidualBlock, (_FINE, _MIDDLE, _COARSE, _FINE)))
        steps = ((_FINE, _MIDDLE), (_MIDDLE, _COARSE))
        self.down = nn.ModuleList(nn.Conv2d(upper, lower, 2, 2, bias=False) for upper, lower in steps)
        self.up = nn.ModuleList(nn.ConvTranspose2d(lower, upper, 2, 2, bias=False) for upper, lower in steps)
        self.tail = zero_initialised(nn.Conv2d(_FINE, 4 * 3, 3, padding=1))

    def forward(self, inputs: Tensor) -> Tensor:
        """Three maps from nine, each (H, W) or (N, H, W)."""
        batch = inputs.reshape(len(inputs), -1, *inputs.shape[-2:]).transpose(0, 1)
        fine = self.blocks[0](self.head(unshuffled(batch)))
        middle = self.blocks[1](self.down[0](fine))
        middle = self.up[1](self.blocks[2](self.down[1](middle))).add_(middle)
        fine = self.blocks[3](self.up[0](middle).add_(fine))
        maps = pixel_shuffle(self.tail(fine).to(inputs.dtype).contiguous(), 2)
        return maps.transpose(0, 1).reshape(-1, *inputs.shape[1:])
