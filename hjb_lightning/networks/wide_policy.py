"""The actor's wide layer."""

import torch
from torch import Tensor, nn

from hjb_lightning.networks.wide import WideLayer

# Where the basis could fit u in several ways, these sizes make it prefer ∇V, which stays right as
# V changes.
SLOPE_SIZE = 10.0
UNIT_SIZE = 0.3


class WideRegression(WideLayer):
    """The layer, the inputs and ∇V times each z, with a linear map to several outputs.

    The last d inputs are ∇V. Many best controls are linear in it, and so come out exactly.
    """

    def __init__(
        self, dim: int, inputs: int, outputs: int, learning: int, rungs: int, flags: int = 0
    ) -> None:
        super().__init__(dim, inputs, learning, rungs, unplaced=dim, flags=flags)
        self.last = nn.Parameter(torch.zeros(inputs + dim + learning + len(self.fixed), outputs))

    def squashed(self, y: Tensor) -> Tensor:
        """The inputs as the units read them, since ∇V has no known range."""
        slope = y[:, -self.dim :]
        return torch.cat([y[:, : -self.dim], slope / (1 + slope * slope).sqrt().sqrt()], dim=-1)

    def basis(self, y: Tensor) -> Tensor:
        """Each column is scaled by the size that its weight is expected to have."""
        slope, learning = y[:, -self.dim :], len(self.hidden)
        steps = torch.sigmoid(self.squashed(y) @ self.weights().T)
        sizes = nn.functional.pad(self.sizes, (learning, 0), value=UNIT_SIZE)
        return torch.cat(
            [y[:, : -self.dim], SLOPE_SIZE * slope, y[:, : self.dim] * slope, steps * sizes], dim=-1
        )

    def hidden_outputs(self) -> Tensor:
        """The weights from the learning units to the outputs."""
        first = self.hidden.shape[1] + self.dim
        return UNIT_SIZE * self.last[first : first + len(self.hidden)]

    def forward(self, y: Tensor) -> Tensor:
        return self.basis(y) @ self.last
