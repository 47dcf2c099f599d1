"""V, u and ∇V in the user's coordinates and sign. Queries and exported graphs share them."""

import copy
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from hjb_lightning.formats.snapshot import Snapshot
from hjb_lightning.networks.beyond import Extended
from hjb_lightning.problem.placement import moved
from hjb_lightning.solution.coverage import covered

ROWS_AT_ONCE = 512  # so that a thousand units stay in cache, which halves the time


def outputs_of(snapshot: Snapshot) -> list[str]:
    controlled, stopping = snapshot.outline.controls > 0, snapshot.networks.scales.stopping
    return ["value", *["control"] * controlled, "gradient", *["stops"] * stopping]


def untrained(snapshot: Snapshot) -> str:
    """What the user must know of a diagnostic run's solution."""
    if snapshot.outline.learned == "actor":
        return 'With learn="actor" V was not trained, and means nothing. Use exact_value.'
    if snapshot.outline.learned == "critic":
        lacking = " This file lacks it, so load it with its problem." * (snapshot.action is None)
        return (
            f'With learn="critic" the actor was not trained; the policy is exact_control.{lacking}'
        )
    return ""


class Answers(nn.Module):
    """Each method takes states and their extras, in any float type, and computes in `dtype`."""

    def __init__(self, snapshot: Snapshot, dtype: torch.dtype) -> None:
        super().__init__()
        networks = snapshot.networks
        networks = networks if dtype == torch.float64 else copy.deepcopy(networks).to(dtype)
        self.extended, self.dtype = Extended(networks, snapshot.outline.edges), dtype
        self.outline, self.sign = snapshot.outline, -1.0 if snapshot.maximize else 1.0
        self.states, self.action, self.outputs = (
            snapshot.domain.dim,
            snapshot.action,
            outputs_of(snapshot),
        )
        names, self.covers = self.outline.names, partial(covered, snapshot)
        self.columns = {
            "value": ["value"],
            "control": names.of_actions(self.outline.controls),
            "gradient": names.of_gradient(self.states),
            "stops": ["stops"],
        }

    def _inward(self, x: Tensor) -> Tensor:
        return self.outline.coordinates.inward(x.to(self.dtype))

    def value(self, x: Tensor) -> Tensor:
        return self.sign * self.extended(self._inward(x)).to(x.dtype)

    def gradient(self, x: Tensor) -> Tensor:
        y, coordinates = self._inward(x), self.outline.coordinates
        gradient = self.extended.gradient(y)
        gradient = gradient / coordinates.stretch(y) if coordinates.curved else gradient
        return self.sign * gradient[:, : self.states].to(x.dtype)

    def control(self, x: Tensor) -> Tensor:
        if not self.outline.controls:
            return x[:, :0]
        # Projected again after rounding to the caller's type.
        controls = self.extended.networks.control.controls
        if not torch.compiler.is_exporting():
            controls = moved(controls, x.dtype, "cpu")
        u = controls.project(self.extended.wanted_control(self._inward(x)).to(x.dtype))
        return self.action(x, u) if self.action else u

    def stops(self, x: Tensor) -> Tensor:
        return self.extended.stops(self._inward(x))

    def action_taken(self, x: Tensor, u: Tensor) -> Tensor:
        """`control` as an `Action`."""
        return self.control(x)

    @torch.no_grad()
    def table(self, x: Tensor) -> dict[str, np.ndarray]:
        """Every result by its column's name, and whether it holds at the point."""
        found: dict[str, np.ndarray] = {}
        for name in self.outputs:
            result = torch.cat([getattr(self, name)(piece) for piece in x.split(ROWS_AT_ONCE)])
            entries = result.view(len(x), len(self.columns[name])).T.contiguous().numpy()
            found |= dict(zip(self.columns[name], entries, strict=True))
        return found | {"inside": self.covers(x).numpy()}

    def forward(self, x: Tensor) -> tuple[Tensor, ...]:
        return tuple(getattr(self, name)(x) for name in self.outputs)
