"""V as the exponential of a network, for a V that has one sign and spans many decades."""

import torch
from torch import Tensor, nn

from hjb_lightning.networks.envelope import by_column
from hjb_lightning.networks.features import Features
from hjb_lightning.networks.value import ValueNetwork
from hjb_lightning.problem.hamiltonian import Derivatives


class ExponentialValue(ValueNetwork):
    """V(x) = sign · scale · exp N(x), where N = network(features(x)).

    `operator` still acts on the network, and so on N.
    """

    learns_size = True

    def __init__(self, features: Features, network: nn.Module, sign: float, scale: float) -> None:
        super().__init__(features, network, 0.0, scale)
        self.sign = sign

    def exponent(self, x: Tensor) -> Tensor:
        """N, (batch,)."""
        return super().forward(x) / self.scale

    def exponent_gradient(self, x: Tensor) -> Tensor:
        return super().gradient(x) / self.scale

    def size(self, x: Tensor) -> Tensor:
        return self.exponent(x).exp()

    def unit(self, x: Tensor) -> Tensor:
        return self.scale.expand(len(x))

    def output_for(self, values: Tensor, x: Tensor) -> Tensor:
        return torch.log(self.sign * values / self.scale)

    def value_for(self, exponent: Tensor) -> Tensor:
        """V, for these values of N."""
        return self.sign * self.scale * exponent.exp()

    def forward(self, x: Tensor) -> Tensor:
        return self.value_for(self.exponent(x))

    def gradient(self, x: Tensor) -> Tensor:
        return self(x)[:, None] * self.exponent_gradient(x)

    def derivatives(self, x: Tensor, diffusion: Tensor) -> Derivatives:
        """∇V = V ∇N, and along a column s of σ, V'' = V (N'' + (s·∇N)²)."""
        exponent, slope, bends = (part / self.scale for part in super().derivatives(x, diffusion))
        value = self.value_for(exponent)
        bends = bends + by_column(slope, diffusion).square()
        return Derivatives(value, value[:, None] * slope, value[:, None] * bends)
