"""Inputs for the corners of a box: how long a path from each point may expect to last."""

import torch
from torch import Tensor, nn

from hjb_lightning.problem.enrichments.corners import RATES

LEAST = 1e-9  # a factor on its wall, where its logarithm would have no slope


class Survival(nn.Module):
    """φₖ(z) = Σₜ wₖₜ Πᵢ Sᵢₜ(zᵢ), with Sᵢₜ = Σⱼ cᵢⱼₜ tanh(aᵢⱼ zᵢ + bᵢⱼ). See `Corners`."""

    table: Tensor

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.register_buffer("table", torch.zeros(shape))

    def __len__(self) -> int:
        return len(RATES)

    def _parts(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each tanh, (states, batch, units), then c and w."""
        own, weights = self.table[:-1], self.table[-1, : len(self), 2:]
        steps = (z[:, : len(own)].T[:, :, None] * own[:, None, :, 0] + own[:, None, :, 1]).tanh()
        return steps, own[:, :, 2:], weights

    def forward(self, z: Tensor) -> Tensor:
        """(batch, outputs)."""
        steps, coefficients, weights = self._parts(z)
        return (steps @ coefficients).prod(0) @ weights.T

    def _relative(self, z: Tensor, order: int) -> tuple[Tensor, list[Tensor]]:
        """wₖₜ Πᵢ Sᵢₜ, (batch, outputs, times). Then S′/S and perhaps S″/S, (batch, times, d)."""
        (steps, coefficients, weights), slopes = self._parts(z), self.table[:-1, :, :1]
        factors, rises = steps @ coefficients, 1 - steps * steps
        factors = factors.where(factors.abs() > LEAST, LEAST)
        found = [rises @ (slopes * coefficients)]
        if order > 1:
            found.append((steps * rises) @ (-2 * slopes**2 * coefficients))
        extras = 0, z.shape[1] - len(steps)  # the parameters and the regime
        found = [nn.functional.pad((one / factors).permute(1, 2, 0), extras) for one in found]
        return weights * factors.prod(0)[:, None], found

    def gradient(self, z: Tensor) -> Tensor:
        """(batch, outputs, d)."""
        terms, (first,) = self._relative(z, 1)
        return terms @ first

    def curvatures(self, z: Tensor, directions: Tensor | None) -> Tensor:
        """Along m directions or the axes, (batch, m, outputs)."""
        terms, (first, second) = self._relative(z, 2)
        if directions is not None:
            along = directions.mT
            second = (first @ along).square() + (second - first**2) @ along.square()
        return (terms @ second).mT
