"""V, u and ∇V in the user's coordinates and sign. Queries and exported graphs share them."""

import copy

import torch
from torch import Tensor, nn

from hjb_lightning.formats.snapshot import Snapshot
from hjb_lightning.networks.beyond import Extended
from hjb_lightning.problem.placement import moved


class Answers(nn.Module):
    """Each method takes points of any float type, and computes in `dtype`."""

    def __init__(self, snapshot: Snapshot, dtype: torch.dtype) -> None:
        super().__init__()
        networks = snapshot.networks
        networks = networks if dtype == torch.float64 else copy.deepcopy(networks).to(dtype)
        self.extended, self.dtype = Extended(networks, snapshot.outline.edges), dtype
        self.outline, self.sign = snapshot.outline, -1.0 if snapshot.maximize else 1.0

    def _inward(self, x: Tensor) -> Tensor:
        return self.outline.coordinates.inward(x.to(self.dtype))

    def value(self, x: Tensor) -> Tensor:
        return self.sign * self.extended(self._inward(x)).to(x.dtype)

    def gradient(self, x: Tensor) -> Tensor:
        y, coordinates = self._inward(x), self.outline.coordinates
        gradient = self.extended.gradient(y)
        return self.sign * (
            gradient / coordinates.stretch(y) if coordinates.curved else gradient
        ).to(x.dtype)

    def control(self, x: Tensor) -> Tensor:
        if not self.outline.controlled:
            return x[:, :0]
        # Projected again after rounding to the caller's type.
        controls = self.extended.networks.control.controls
        if not torch.compiler.is_exporting():
            controls = moved(controls, x.dtype, "cpu")
        return controls.project(self.extended.wanted_control(self._inward(x)).to(x.dtype))

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self.value(x), self.control(x), self.gradient(x)
