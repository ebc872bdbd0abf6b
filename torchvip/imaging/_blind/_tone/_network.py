"""The tone network, which tells a scene's slopes from the ripples that a wrong tone curve leaves."""

from torch import Tensor, nn
from torch.nn.functional import pixel_shuffle

from .._trials import ResidualBlock, unshuffled, zero_initialised

_FINE = 24  # channels at half the picture's size
_COARSE = 48


class ToneNetwork(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.head = nn.Conv2d(4 * 8, _FINE, 3, padding=1)
        self.blocks = nn.ModuleList(map(ResidualBlock, (_FINE, _COARSE)))
        self.down = nn.Conv2d(_FINE, _COARSE, 2, 2, bias=False)
        self.up = nn.ConvTranspose2d(_COARSE, _FINE, 2, 2)
        self.tail = zero_initialised(nn.Conv2d(_FINE, 4 * 4, 3, padding=1))

    def forward(self, inputs: Tensor) -> Tensor:
        """Four maps from eight."""
        fine = self.blocks[0](self.head(unshuffled(inputs[None])))
        fine = self.up(self.blocks[1](self.down(fine))).add_(fine)
        return pixel_shuffle(self.tail(fine).contiguous(), 2)[0]
