"""The actor's wide layer."""

import torch
from torch import Tensor, nn

from hjb_lightning.networks.modulation import Monomials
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
        self.monomials: Monomials | None = None

    def modulate(self, monomials: Monomials, states: int) -> None:
        """Add ∇V times each of these to the basis, as for a price that is a parameter."""
        self.monomials, more = monomials, len(monomials.factors) * states
        self.states = states
        self.last = nn.Parameter(self.last.new_zeros(len(self.last) + more, self.last.shape[1]))

    def squashed(self, y: Tensor) -> Tensor:
        """The inputs as the units read them, since ∇V has no known range."""
        slope = y[:, -self.dim :]
        return torch.cat([y[:, : -self.dim], slope / (1 + slope * slope).sqrt().sqrt()], dim=-1)

    def basis(self, y: Tensor) -> Tensor:
        """Each column is scaled by the size that its weight is expected to have."""
        slope, learning = y[:, -self.dim :], len(self.hidden)
        steps = torch.sigmoid(self.squashed(y) @ self.weights().T)
        sizes = nn.functional.pad(self.sizes, (learning, 0), value=UNIT_SIZE)
        parts = [y[:, : -self.dim], SLOPE_SIZE * slope, y[:, : self.dim] * slope, steps * sizes]
        if monomials := self.monomials:
            by_state = slope[:, None, : self.states]
            parts.append((SLOPE_SIZE * monomials(y)[:, :, None] * by_state).flatten(1))
        return torch.cat(parts, dim=-1)

    def hidden_outputs(self) -> Tensor:
        """The weights from the learning units to the outputs."""
        first = self.hidden.shape[1] + self.dim
        return UNIT_SIZE * self.last[first : first + len(self.hidden)]

    def forward(self, y: Tensor) -> Tensor:
        return self.basis(y) @ self.last
