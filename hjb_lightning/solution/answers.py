"""V, u and ∇V in the user's coordinates and sign. Queries and exported graphs share them."""

import copy
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from hjb_lightning.formats.snapshot import Snapshot
from hjb_lightning.formats.traced_sets import is_lost
from hjb_lightning.networks.beyond import Extended
from hjb_lightning.networks.decisions import is_on_wall
from hjb_lightning.networks.value import KnownValue
from hjb_lightning.problem.placement import moved
from hjb_lightning.sets.domain import corners
from hjb_lightning.solution.coverage import covered
from hjb_lightning.support.warning import warn

ROWS_AT_ONCE = 512  # so that a thousand units stay in cache, which halves the time
ROUNDING = 1e-6  # of the domain's length: a point so near a wall may be on it in float32
TYPES = {"stops": torch.bool, "intervention": torch.long}


def outputs_of(snapshot: Snapshot) -> list[str]:
    controlled, stopping = snapshot.outline.controls > 0, snapshot.networks.scales.stopping
    further = ["intervention", "after"] * bool(snapshot.outcome)
    further += ["disturbance"] * bool(snapshot.outline.disturbances)
    return ["value", *["control"] * controlled, "gradient", *["stops"] * stopping, *further]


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
            "disturbance": [f"disturbance_{at}" for at in range(self.outline.disturbances)],
            "intervention": ["intervention"],
            "state": names.of_states(self.states),
            "after": [f"{name}_after" for name in self._changeable(self.outline.inputs)],
        }
        self.outcome, self.domain = snapshot.outcome, snapshot.domain
        self.holding = snapshot.holding

    def _changeable(self, inputs: list[Any]) -> list[Any]:
        """Those of the states and of the regime."""
        return inputs[: self.states] + inputs[-1:] * bool(self.outline.extras.regimes)

    def _inward(self, x: Tensor) -> Tensor:
        return self.outline.coordinates.inward(x.to(self.dtype))

    def value(self, x: Tensor) -> Tensor:
        return self.sign * self.extended(self._inward(x)).to(x.dtype)

    def gradient(self, x: Tensor) -> Tensor:
        return self._stated_gradient(x, self.extended.gradient(self._inward(x)))

    def _stated_gradient(self, x: Tensor, gradient: Tensor) -> Tensor:
        if (coordinates := self.outline.coordinates).curved:
            gradient = gradient / coordinates.stretch(self._inward(x))
        return self.sign * gradient[:, : self.states].to(x.dtype)

    def hessian(self, x: Tensor) -> Tensor:
        with torch.inference_mode(False):
            whole = KnownValue(self.value).hessian(x.to(self.dtype, copy=True))[2]
        return whole[:, : self.states, : self.states].to(x.dtype)

    def slopes(self, x: Tensor) -> Tensor:
        """Of V itself, by the states and by the extras."""
        with torch.inference_mode(False), torch.no_grad():
            return KnownValue(self.value).gradient(x.to(self.dtype, copy=True)).to(x.dtype)

    def control(self, x: Tensor) -> Tensor:
        if not self.outline.controls:
            return x[:, :0]
        y = self._inward(x)
        return self._stated_control(x, y, self.extended.wanted_control(y))

    def _stated_control(self, x: Tensor, y: Tensor, wanted: Tensor) -> Tensor:
        """y is x in the solver's coordinates."""
        u = self._projected(x, self._held(x, wanted))
        u = self.outline.coordinates.outward_control(y, u)
        return self.action(x, u) if self.action else u[:, : self.outline.controls]

    def _held(self, x: Tensor, u: Tensor) -> Tensor:
        """On a confining wall, and beyond one of a box, a control that does not lead out."""
        if not self.holding:
            return u
        low, high = corners(self.domain)
        states = x[:, : self.states].double().maximum(low).minimum(high)
        # A geometric axis has no wall where it ends.
        plain = self.outline.coordinates.side[: self.states] == 0
        depth = self.domain.signed_distance(states.where(plain, self.outline.wanted.mean(0)))
        on_wall = depth.abs() < ROUNDING * self.extended.networks.scales.length[: self.states].min()
        rows = None
        if not torch.compiler.is_exporting():
            with suppress(RuntimeError):  # under vmap, points have no values
                rows = on_wall.nonzero()[:, 0]
        if rows is not None and not len(rows):
            return u
        if is_lost(self.holding):
            warn(
                "This solution's drift could not be stored, so on a confining wall its control may "
                "point out a little. Load it with its problem, as in hjb.load(path, problem)."
            )
            return u
        y = self.outline.coordinates.inward(torch.cat([states, x[:, self.states :].double()], 1))
        if rows is None:
            return self.holding(y, u.double()).detach().to(u).where(on_wall[:, None], u)
        return u.index_copy(0, rows, self.holding(y[rows], u[rows].double()).to(u))

    def disturbance(self, x: Tensor) -> Tensor:
        both = self._projected(x, self.extended.wanted_control(self._inward(x)))
        return both[:, self.outline.controls :]

    def _projected(self, x: Tensor, wanted: Tensor) -> Tensor:
        """Again, after rounding to the caller's type."""
        controls = self.extended.networks.control.controls
        if not torch.compiler.is_exporting():
            controls = moved(controls, x.dtype, "cpu")
        return controls.project(wanted.to(x.dtype))

    def stops(self, x: Tensor) -> Tensor:
        return self.extended.in_contact(self._inward(x))

    def _decided(self, x: Tensor) -> tuple[Tensor, Tensor]:
        states, scales = x[:, : self.states].double(), self.extended.networks.scales
        return self.extended.decided(self._inward(x), is_on_wall(self.domain, states, scales))

    def intervention(self, x: Tensor) -> Tensor:
        """Its number, or -1."""
        return self._decided(x)[0]

    def after(self, x: Tensor) -> Tensor:
        """The state once that is made, and then the regime if there is one."""
        assert self.outcome
        kind, sizes = self._decided(x)
        there = self.outcome(x.to(sizes), torch.cat([kind[:, None].to(sizes), sizes], dim=1))
        low, high = corners(self.domain).to(there)  # a learned size may overshoot a wall by a hair
        state = there[:, : self.states].maximum(low).minimum(high)
        there = torch.cat(
            [state.where(kind[:, None] >= 0, there[:, : self.states]), there[:, -1:]], 1
        )
        return there[:, : len(self.columns["after"])].to(x.dtype)

    def action_taken(self, x: Tensor, u: Tensor) -> Tensor:
        """`control` as an `Action`."""
        return self.control(x)

    @torch.no_grad()
    def table(self, x: Tensor) -> dict[str, np.ndarray]:
        """Every result by its column's name, and whether it holds at the point."""
        # Filled in place, since small results kept among large freed ones fragment the heap.
        results = {
            name: torch.empty(len(self.columns[name]), len(x), dtype=TYPES.get(name, x.dtype))
            for name in self.outputs
        }
        parts = (result.T.split(ROWS_AT_ONCE) for result in results.values())
        for piece, *places in zip(x.split(ROWS_AT_ONCE), *parts, strict=True):
            for place, found in zip(places, self(piece), strict=True):
                place.copy_(found.view_as(place))
        return {
            column: entries
            for name, result in results.items()
            for column, entries in zip(self.columns[name], result.numpy(), strict=True)
        } | {"inside": self.covers(x).numpy()}

    def forward(self, x: Tensor) -> tuple[Tensor, ...]:
        shared = {}
        if self.outline.controls:
            y = self._inward(x)
            gradient, wanted = self.extended.gradient_and_wanted_control(y)
            shared["gradient"] = self._stated_gradient(x, gradient)
            shared["control"] = self._stated_control(x, y, wanted)
        return tuple(
            shared[name] if name in shared else getattr(self, name)(x) for name in self.outputs
        )
