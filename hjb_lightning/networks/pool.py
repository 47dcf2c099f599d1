"""Inputs for a payoff that is the best of several pieces: soft maxima, from sharp to blunt."""

import torch
from torch import Tensor, nn

RUNGS = 5
SHARPEST, BLUNTEST = 0.04, 0.7  # temperatures, in standard deviations of a piece


class Pool(nn.Module):
    """m_τ(z) = τ ln Σₖ exp((aₖ·z + bₖ) / τ), for a ladder of temperatures τ.

    Noise blurs a maximum much as a higher temperature does, so these follow V back in time. They
    are nearly alike, so the outputs are mixtures of them that tell them apart.
    """

    slopes: Tensor
    offsets: Tensor
    temperatures: Tensor
    mixture: Tensor
    shift: Tensor

    def __init__(self, pieces: int, dim: int) -> None:
        super().__init__()
        self.register_buffer("slopes", torch.zeros(pieces, dim))
        self.register_buffer("offsets", torch.zeros(pieces))
        self.register_buffer("temperatures", torch.ones(RUNGS))
        self.register_buffer("mixture", torch.eye(RUNGS))
        self.register_buffer("shift", torch.zeros(RUNGS))

    def __len__(self) -> int:
        return RUNGS

    def spread_over(self, slopes: Tensor, offsets: Tensor, z: Tensor) -> None:
        """Take these pieces, whose own temperature is 1, and fit the rest to typical points z."""
        self.slopes.copy_(slopes)
        self.offsets.copy_(offsets)
        spread = (z @ slopes.T).std(0).median().item()
        lowest = max(1.0, SHARPEST * spread)
        ratio = max(4.0, BLUNTEST * spread / lowest)
        self.temperatures.copy_(lowest * ratio ** torch.linspace(0, 1, RUNGS))
        found = self(z)
        variances, axes = torch.linalg.eigh(found.T.cov())
        # Half-way to white: the last components hold little but the sharpest corners.
        self.mixture.copy_(
            axes * (variances.clamp(min=1e-8 * variances[-1]) * variances[-1]) ** -0.25
        )
        self.shift.copy_(found.mean(0) @ self.mixture)

    def _scores(self, z: Tensor) -> Tensor:
        """(batch, temperatures, pieces)."""
        return (z @ self.slopes.T + self.offsets)[:, None] / self.temperatures[:, None]

    def _odds(self, z: Tensor) -> Tensor:
        """Their softmax, which torch's own takes three times as long for in float64."""
        scores = self._scores(z)
        weights = (scores - scores.amax(-1, keepdim=True)).exp()
        return weights / weights.sum(-1, keepdim=True)

    def forward(self, z: Tensor) -> Tensor:
        """(batch, outputs)."""
        return (self.temperatures * self._scores(z).logsumexp(-1)) @ self.mixture - self.shift

    def gradient(self, z: Tensor) -> Tensor:
        """The mean of the slopes under the softmax, (batch, outputs, d)."""
        return self.mixture.T @ self._odds(z) @ self.slopes

    def curvatures(self, z: Tensor, directions: Tensor | None) -> Tensor:
        """The slopes' variance over τ, along m directions or the axes, (batch, m, outputs)."""
        odds = self._odds(z)
        along = self.slopes if directions is None else self.slopes @ directions.mT
        variances = odds @ along.square() - (odds @ along).square()
        return variances.mT @ (self.mixture / self.temperatures[:, None])
