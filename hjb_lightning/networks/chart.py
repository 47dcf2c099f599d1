"""A periodic axis enters the networks as a sine and a cosine, and a regime as one flag for each."""

import math

import torch
from torch import Tensor, nn


class Chart(nn.Module):
    """Each entry is a function of one coordinate: itself, sin(frequency · x + phase), or a flag.

    The flags come last. Each is 1 where the coordinate rounds to its level.
    """

    source: Tensor
    frequency: Tensor
    phase: Tensor
    level: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.register_buffer("source", torch.zeros(size, dtype=torch.long))
        for name in ("frequency", "phase", "level"):
            self.register_buffer(name, torch.zeros(size, dtype=torch.float64))

    @classmethod
    def of(cls, periods: Tensor, regimes: int) -> "Chart | None":
        axes, plain = periods.nonzero()[:, 0], len(periods) - bool(regimes)
        if not (len(axes) or regimes):
            return None
        chart = cls(plain + len(axes) + regimes)
        chart.source.copy_(torch.cat([torch.arange(plain), axes, torch.full((regimes,), plain)]))
        chart.frequency.copy_((2 * math.pi / periods).nan_to_num(posinf=0.0)[chart.source])
        chart.phase[plain:] = math.pi / 2
        chart.level.copy_((torch.arange(len(chart.source)) - plain - len(axes)).clamp(min=-1))
        return chart

    def forward(self, x: Tensor) -> Tensor:
        x = x[:, self.source]
        flags = ((x - self.level).abs() < 0.5).to(x.dtype)
        x = torch.where(self.frequency > 0, (self.frequency * x + self.phase).sin(), x)
        return torch.where(self.level < 0, x, flags)

    def slopes(self, x: Tensor) -> Tensor:
        # As a sine, since ONNX Runtime has no cosine in float64.
        turned = (self.frequency * x[:, self.source] + self.phase + math.pi / 2).sin()
        return torch.where(
            self.frequency > 0, self.frequency * turned, (self.level < 0).to(x.dtype)
        )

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
