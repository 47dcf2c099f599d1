"""A periodic axis enters the networks as a sine and a cosine, and a regime as one flag for each."""

import math

import torch
from torch import Tensor, nn

from hjb_lightning.problem.extras import places_of, slopes_of_places
from hjb_lightning.problem.scales import Scales


class Chart(nn.Module):
    """Each entry is a function of one coordinate: itself, sin(frequency · x + phase), or a flag.

    The flags come last. Each is 1 where the coordinate rounds to its level. A parameter that spans
    decades enters as its logarithm's place in its range.
    """

    source: Tensor
    frequency: Tensor
    phase: Tensor
    level: Tensor
    spans: Tensor

    def __init__(self, size: int, logarithmic: bool = False) -> None:
        super().__init__()
        self.logarithmic = logarithmic
        if logarithmic:  # for each entry, as `Extras.spans`
            self.register_buffer("spans", torch.tensor([0.0, 1.0, 0.0]).double().repeat(size, 1))
        self.register_buffer("source", torch.zeros(size, dtype=torch.long))
        for name in ("frequency", "phase", "level"):
            self.register_buffer(name, torch.zeros(size, dtype=torch.float64))

    @classmethod
    def of(cls, periods: Tensor, scales: Scales) -> "Chart | None":
        regimes, logarithmic = scales.regimes, bool(scales.spans[:, 2].any())
        axes, plain = periods.nonzero()[:, 0], len(periods) - bool(regimes)
        if not (len(axes) or regimes or logarithmic):
            return None
        chart = cls(plain + len(axes) + regimes, logarithmic)
        if logarithmic:
            spans = chart.spans[plain - len(scales.spans) : plain]
            spans.copy_(scales.spans.where(scales.spans[:, 2:] > 0, spans))
        chart.source.copy_(torch.cat([torch.arange(plain), axes, torch.full((regimes,), plain)]))
        chart.frequency.copy_((2 * math.pi / periods).nan_to_num(posinf=0.0)[chart.source])
        chart.phase[plain:] = math.pi / 2
        chart.level.copy_((torch.arange(len(chart.source)) - plain - len(axes)).clamp(min=-1))
        return chart

    @property
    def own(self) -> Tensor:
        """Whether each entry is its coordinate itself."""
        found = (self.frequency == 0) & (self.level < 0)
        return found & (self.spans[:, 2] == 0) if self.logarithmic else found

    def forward(self, x: Tensor) -> Tensor:
        x = x[:, self.source]
        if self.logarithmic:
            x = places_of(self.spans, x)
        flags = ((x - self.level).abs() < 0.5).to(x.dtype)
        x = torch.where(self.frequency > 0, (self.frequency * x + self.phase).sin(), x)
        return torch.where(self.level < 0, x, flags)

    def slopes(self, x: Tensor) -> Tensor:
        # As a sine, since ONNX Runtime has no cosine in float64.
        turned = (self.frequency * x[:, self.source] + self.phase + math.pi / 2).sin()
        plain = (self.level < 0).to(x.dtype)
        if self.logarithmic:
            plain = plain * slopes_of_places(self.spans, x[:, self.source])
        return torch.where(self.frequency > 0, self.frequency * turned, plain)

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
