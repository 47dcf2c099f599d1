"""A periodic axis enters the networks as a sine and a cosine, so they are exactly periodic."""

import math

import torch
from torch import Tensor, nn


class Chart(nn.Module):
    """Each entry is a function of one coordinate: itself, or sin(frequency · x + phase).

    The first d entries follow the axes.
    """

    source: Tensor
    frequency: Tensor
    phase: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.register_buffer("source", torch.zeros(size, dtype=torch.long))
        for name in ("frequency", "phase"):
            self.register_buffer(name, torch.zeros(size, dtype=torch.float64))

    @classmethod
    def of(cls, periods: Tensor) -> "Chart | None":
        if not len(axes := periods.nonzero()[:, 0]):
            return None
        chart = cls(len(periods) + len(axes))
        chart.source.copy_(torch.cat([torch.arange(len(periods)), axes]))
        chart.frequency.copy_((2 * math.pi / periods).nan_to_num(posinf=0.0)[chart.source])
        chart.phase[len(periods) :] = math.pi / 2
        return chart

    def forward(self, x: Tensor) -> Tensor:
        x = x[:, self.source]
        return torch.where(self.frequency > 0, (self.frequency * x + self.phase).sin(), x)

    def slopes(self, x: Tensor) -> Tensor:
        # As a sine, since ONNX Runtime has no cosine in float64.
        turned = (self.frequency * x[:, self.source] + self.phase + math.pi / 2).sin()
        return torch.where(self.frequency > 0, self.frequency * turned, 1.0)

    def bends(self, x: Tensor) -> Tensor:
        return -self.frequency.square() * self(x)

    def units(self) -> Tensor:
        """The change of its coordinate that changes each entry by about 1."""
        return 1 / self.frequency.where(self.frequency > 0, 1.0)

    def pulled(self, by_entry: Tensor, x: Tensor) -> Tensor:
        """A gradient by the entries, as one by x."""
        axes = torch.arange(x.shape[1], device=x.device)
        return (by_entry * self.slopes(x)) @ (self.source[:, None] == axes).to(x)

    def noise(self, x: Tensor, diffusion: Tensor) -> tuple[Tensor, Tensor]:
        """The entries' σ, and their curvature along it, each (batch, entries, d_w)."""
        rows = (torch.diag_embed(diffusion) if diffusion.ndim == 2 else diffusion)[:, self.source]
        return self.slopes(x)[:, :, None] * rows, self.bends(x)[:, :, None] * rows.square()
