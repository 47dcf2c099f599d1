"""Along a geometric axis, costs may span many decades. V is then this factor times a network."""

import torch
from torch import Tensor, nn


class Envelope(nn.Module):
    """h(x) > 0. Its logarithm has one slope far below the center of an axis, and one far above."""

    growth: Tensor
    center: Tensor

    def __init__(self, growth: Tensor, center: Tensor) -> None:
        super().__init__()
        self.register_buffer("growth", growth.clone())
        self.register_buffer("center", center.clone())

    def forward(self, x: Tensor) -> Tensor:
        (below, above), z = self.growth, x - self.center
        hinge = (z + (z * z + 1).sqrt() - 1) / 2
        return (below * z + (above - below) * hinge).sum(-1).exp()

    def slopes(self, x: Tensor) -> Tensor:
        """Of log h."""
        (below, above), z = self.growth, x - self.center
        return below + (above - below) * (1 + z / (z * z + 1).sqrt()) / 2

    def along(self, x: Tensor, diffusion: Tensor) -> tuple[Tensor, Tensor]:
        """h's first and second derivative along each column of σ, over h, each (batch, d_w)."""
        (below, above), z = self.growth, x - self.center
        first = by_column(self.slopes(x), diffusion)
        bends = (above - below) / 2 * (z * z + 1) ** -1.5
        return first, first.square() + by_column(bends, diffusion.square())


class SummedEnvelope(Envelope):
    """h = (the mean of the prices)ᵖ, each over its usual size.

    If V grows by λᵖ where all prices grow by λ, then V / h depends on their ratios alone.
    """

    def _prices(self, x: Tensor) -> Tensor:
        counted = (self.growth[0] != 0).to(x)
        return ((x - self.center) * counted).exp() * counted

    def forward(self, x: Tensor) -> Tensor:
        mean = self._prices(x).sum(-1) / (self.growth[0] != 0).to(x).sum()
        return mean ** self.growth[0].sum()

    def slopes(self, x: Tensor) -> Tensor:
        prices = self._prices(x)
        return self.growth[0].sum() * prices / prices.sum(-1, keepdim=True)

    def along(self, x: Tensor, diffusion: Tensor) -> tuple[Tensor, Tensor]:
        first = by_column(slopes := self.slopes(x), diffusion)
        own = by_column(slopes, diffusion.square())
        return first, own + (1 - 1 / self.growth[0].sum()) * first.square()


def by_column(vector: Tensor, diffusion: Tensor) -> Tensor:
    """σᵀv."""
    return (
        vector * diffusion if diffusion.ndim == 2 else torch.einsum("bi,bij->bj", vector, diffusion)
    )
