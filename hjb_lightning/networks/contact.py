"""Where V meets its obstacle, as the sign of a further output of V's own units.

They crowd where V's curvature jumps, which is the edge of that set.
"""

import torch
from torch import Tensor, nn

from hjb_lightning.networks.wide import WideNetwork


class ContactSet(nn.Module):
    """With `outputs`, it has so many such functions, as `decisions` needs."""

    last: Tensor

    def __init__(self, layer: WideNetwork, *outputs: int) -> None:
        super().__init__()
        self._layer = (layer,)  # in a tuple, so that its weights are stored once
        size = layer.hidden.shape[1] + len(layer.hidden) + len(layer.fixed)
        self.register_buffer("last", torch.zeros(size, *outputs, dtype=torch.float64))

    def basis(self, y: Tensor) -> Tensor:
        (layer,) = self._layer
        units = torch.cat([layer.hidden, layer.fixed[: layer.standing]])
        return torch.cat([y, torch.sigmoid(y @ units.T)], dim=1)

    def forward(self, y: Tensor) -> Tensor:
        basis = self.basis(y)
        if self.last.ndim > 1:
            return basis @ self.last[: basis.shape[1]]
        return (basis * self.last[: basis.shape[1]]).sum(-1)
