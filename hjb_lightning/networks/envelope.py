"""Along a geometric axis, costs may span many decades. V is then this factor times a network."""

import torch
from torch import Tensor, nn

from hjb_lightning.networks.members import Members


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
        return (below * z + (above - below) * _hinge(z)).sum(-1).exp()

    def _growth(self, x: Tensor) -> tuple[Tensor, ...]:
        return self.growth.unbind()

    def slopes(self, x: Tensor) -> Tensor:
        """Of log h."""
        (below, above), z = self._growth(x), x - self.center
        return below + (above - below) * (1 + z / (z * z + 1).sqrt()) / 2

    def along(self, x: Tensor, diffusion: Tensor) -> tuple[Tensor, Tensor]:
        """h's first and second derivative along each column of σ, over h, each (batch, d_w)."""
        (below, above), z = self._growth(x), x - self.center
        first = by_column(self.slopes(x), diffusion)
        bends = (above - below) / 2 * (z * z + 1) ** -1.5
        return first, first.square() + by_column(bends, diffusion.square())


class SummedEnvelope(Envelope):
    """h = (Σₖ exp(aₖ·(x - center) + bₖ))ᵖ, for `terms` with rows (aₖ, bₖ), and x in logarithms.

    Each term is a price, or a product of their powers. V / h often depends on their ratios alone.
    """

    terms: Tensor

    def __init__(self, growth: Tensor, center: Tensor, terms: Tensor, power: float) -> None:
        super().__init__(growth, center)
        self.register_buffer("terms", terms.clone())
        self.power = power

    def _exponents(self, x: Tensor) -> Tensor:
        return (x - self.center) @ self.terms[:, :-1].T + self.terms[:, -1]

    def forward(self, x: Tensor) -> Tensor:
        return self._exponents(x).exp().sum(-1) ** self.power

    def _shares(self, x: Tensor) -> Tensor:
        sizes = self._exponents(x).exp()
        return sizes / sizes.sum(-1, keepdim=True)

    def slopes(self, x: Tensor) -> Tensor:
        return self.power * self._shares(x) @ self.terms[:, :-1]

    def along(self, x: Tensor, diffusion: Tensor) -> tuple[Tensor, Tensor]:
        first, slopes = by_column(self.slopes(x), diffusion), self.terms[:, :-1]
        each = slopes * diffusion[:, None] if diffusion.ndim == 2 else slopes @ diffusion
        own = (self._shares(x)[:, :, None] * each.square()).sum(1)
        return first, self.power * own + (1 - 1 / self.power) * first.square()


class FamilyEnvelope(Envelope):
    """An envelope times each member's own level and powers, so far as they differ."""

    def __init__(self, shared: Envelope, members: Members) -> None:
        super().__init__(shared.growth, shared.center)
        self.shared, self.members = shared, members

    def _terms(self, x: Tensor) -> Tensor:
        """What the members' outputs multiply in log h."""
        z = x - self.center
        hinge = _hinge(z)
        return torch.cat([torch.ones_like(z[:, :1]), z - hinge, hinge], dim=1)

    def forward(self, x: Tensor) -> Tensor:
        return self.shared(x) * (self.members(x) * self._terms(x)).sum(-1).exp()

    def _growth(self, x: Tensor) -> tuple[Tensor, ...]:
        return self.members(x)[:, 1:].chunk(2, dim=1)

    def slopes(self, x: Tensor) -> Tensor:
        return self.shared.slopes(x) + super().slopes(x) + self.members.gradient(x, self._terms(x))

    def along(self, x: Tensor, diffusion: Tensor) -> tuple[Tensor, Tensor]:
        first, second = super().along(x, diffusion)
        slope, bend = self.shared.along(x, diffusion)
        return first, second + bend - slope.square()  # the curvatures of the logarithms add up


def _hinge(z: Tensor) -> Tensor:
    """A smooth max(z, 0), shifted to be 0 at 0."""
    return (z + (z * z + 1).sqrt() - 1) / 2


def by_column(vector: Tensor, diffusion: Tensor) -> Tensor:
    """σᵀv."""
    return (
        vector * diffusion if diffusion.ndim == 2 else torch.einsum("bi,bij->bj", vector, diffusion)
    )
