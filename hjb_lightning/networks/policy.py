"""The control network, and the heads that keep its output in the control set."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from hjb_lightning.networks import members
from hjb_lightning.networks.architectures import ResidualNetwork
from hjb_lightning.networks.features import Features
from hjb_lightning.networks.timed import TimedNetwork
from hjb_lightning.networks.value import ValueNetwork
from hjb_lightning.networks.wide_policy import WideRegression
from hjb_lightning.problem.scales import Scales
from hjb_lightning.sets import Ball, ControlSet
from hjb_lightning.sets.extent import is_separable
from hjb_lightning.support import arguments


class Head(ABC):
    """Turns the network's output into a control."""

    extra_outputs = 0

    @abstractmethod
    def __call__(self, output: Tensor, policy: "ControlNetwork") -> Tensor:
        """The control that drives the paths in training."""

    def penalty(self, policy: "ControlNetwork", x: Tensor) -> Tensor | float:
        """A term for the actor's loss."""
        return 0.0


@dataclass
class Projection(Head):
    """The nearest point of the control set."""

    def __call__(self, output: Tensor, policy: "ControlNetwork") -> Tensor:
        return policy.admissible(policy.in_units(output))


@dataclass
class UnitBall(Head):
    """u = direction / (δ + ReLU(length) + |direction|), the paper's head for the unit ball."""

    extra_outputs = 1

    @staticmethod
    def fits(controls: ControlSet) -> bool:
        return isinstance(controls, Ball) and controls.radius == 1 and not controls.center.any()

    def __call__(self, output: Tensor, policy: "ControlNetwork") -> Tensor:
        length, direction = output[:, :1], output[:, 1:]
        return direction / (1e-15 + length.relu() + direction.norm(dim=-1, keepdim=True))


@dataclass
class Penalty(Head):
    """The raw output, with η'·E[dist(u, U)] in the actor's loss: ReLU(|u| - 1) for the unit ball.

    Training calls the problem with controls outside the set. The solution's are projected.

    Args:
        weight: η'.
    """

    weight: float = 1.0

    def __post_init__(self) -> None:
        arguments.positive("weight", self.weight)

    def __call__(self, output: Tensor, policy: "ControlNetwork") -> Tensor:
        return policy.in_units(output)

    def penalty(self, policy: "ControlNetwork", x: Tensor) -> Tensor:
        u = policy(x)
        return self.weight * (u - policy.controls.project(u.detach())).norm(dim=-1).mean()


class ControlNetwork(nn.Module):
    """u(x) = head(network(features(x)))."""

    center: Tensor
    scale: Tensor
    edge: Tensor
    softness: Tensor

    def __init__(
        self,
        features: Features,
        network: nn.Module,
        head: Head,
        controls: ControlSet,
        scales: Scales,
    ) -> None:
        super().__init__()
        self.features, self.network, self.head, self.controls = features, network, head, controls
        self.margin, self.states = scales.control_margin, scales.states
        for name in ("center", "scale", "edge", "softness"):
            self.register_buffer(name, getattr(scales, f"control_{name}").clone())

    def forward(self, x: Tensor) -> Tensor:
        return self.control_for(self.output(x))

    def idle(self, x: Tensor) -> Tensor:
        """The usual control at every point, for a problem that has no use for one."""
        return self.center.to(x).expand(len(x), -1)

    def control_for(self, output: Tensor) -> Tensor:
        return self.head(output, self)

    def output(self, x: Tensor) -> Tensor:
        features, network = self.features, self.network
        plain = isinstance(network, ResidualNetwork)
        y = (features.scaled if plain else features)(features.entries(x))
        if not plain and self.extra_inputs(features.dim):
            # A control often depends on one coordinate alone, which random weights find slowly.
            z = y[:, : features.dim] * features.dim**0.5  # of variance 1
            y = torch.cat(
                [y, *(reach * (reach * torch.tanh(z / reach) - z) for reach in (3, 1.5))], dim=-1
            )
        output = network(y)
        if output.shape[1] == self.controls.dim + self.head.extra_outputs:
            return output
        # Where V steepens, all controls grow together. That would take a hidden unit for each.
        gain = output[:, -1:]
        return output[:, :-1] * (gain + torch.sqrt(1 + gain * gain))

    @staticmethod
    def extra_inputs(dim: int) -> int:
        return 2 * dim if dim > 2 else 0

    def in_units(self, output: Tensor) -> Tensor:
        """The control that is wanted, before the projection. It nears a singular edge softly."""
        u = self.center + self.scale * output
        if not self.margin:
            return u
        past = self._past_edge(u)
        # The softplus, written out, since ONNX Runtime has none in float64.
        softened = self.edge + self.softness * past.where(
            past > 20, past.clamp(max=20).exp().log1p()
        )
        return torch.where(self.softness != 0, softened, u)

    def output_for(self, u: Tensor) -> Tensor:
        """The reverse of `in_units`."""
        if self.margin:
            past_edge = self._past_edge(u).clamp(min=self.margin**2)
            hardened = self.edge + self.softness * (past_edge + (-(-past_edge).expm1()).log())
            u = torch.where(self.softness != 0, hardened, u)
        return (u - self.center) / self.scale

    def unit(self, output: Tensor) -> Tensor:
        """The derivative of `in_units`."""
        if not self.margin:
            return self.scale.expand_as(output)
        past_edge = self._past_edge(self.center + self.scale * output)
        return self.scale * torch.where(
            self.softness != 0, past_edge.sigmoid().clamp(min=self.margin), 1.0
        )

    def _past_edge(self, u: Tensor) -> Tensor:
        return (u - self.edge) / torch.where(self.softness != 0, self.softness, self.scale)

    def admissible(self, u: Tensor) -> Tensor:
        """The projection onto the set, shrunk toward its center if its edge is singular."""
        if not self.margin:
            return self.controls.project(u)
        stretched = self.center + (u - self.center) / (1 - self.margin)
        return self.center + (1 - self.margin) * (self.controls.project(stretched) - self.center)


class GuidedControl(ControlNetwork):
    """u(x) = head(network(features(x), ∇V(x))), which follows the critic without being told."""

    network: WideRegression
    link: Tensor

    def __init__(
        self,
        value: ValueNetwork,
        network: nn.Module,
        head: Head,
        controls: ControlSet,
        scales: Scales,
    ) -> None:
        super().__init__(value.features, network, head, controls, scales)
        self._guide = (value,)  # in a tuple, so that V's weights do not join the actor's
        self.register_buffer("link", scales.control_link.clone(), persistent=False)
        plain = not (self.link.numel() or len(scales.control_cells))
        self.members = members.of_control(scales) if len(scales.members) and plain else None

    def gain(self, x: Tensor) -> Tensor | float:
        """The output's factor at each point, since u's size may vary over the parameters."""
        return self.members(x).exp() if self.members else 1.0

    def linked(self, marginal: Tensor) -> Tensor:
        """The output, from the network's own: each control's marginal cost ψ."""
        return _interpolated(marginal, self.link)

    def unlinked(self, output: Tensor) -> Tensor:
        return _interpolated(output, self.link.flip(0))

    def inputs(self, x: Tensor, slope: Tensor | None = None) -> Tensor:
        """`slope` is ∇V at x, if that is at hand."""
        (value,) = self._guide
        features, slope = self.features, value.gradient(x) if slope is None else slope
        slope = slope / value.size(x)[:, None]
        if self.states < x.shape[1]:  # the best control never depends on V's slope along an extra
            slope = nn.functional.pad(slope[:, : self.states], (0, x.shape[1] - self.states))
        if chart := features.chart:
            x, slope = chart(x), slope[:, chart.source] * chart.units()
        return torch.cat([features(x), slope * (features.length / value.scale)], dim=-1)

    def output(self, x: Tensor, slope: Tensor | None = None) -> Tensor:
        inputs = self.inputs(x, slope)
        marginal, critic = self.network(inputs), self._guide[0].network
        if isinstance(critic, TimedNetwork):
            marginal = marginal + critic.correction(inputs[:, : self.features.size])
        return self.linked(marginal * self.gain(x) if self.members else marginal)


def _interpolated(z: Tensor, table: Tensor) -> Tensor:
    """The broken line through (2, d_u, knots) at z, (batch, d_u). An empty table gives z."""
    if not table.numel():
        return z
    knots, heights = table
    piece, last = torch.zeros_like(z.T, dtype=torch.long), knots.shape[1] - 2
    for power in reversed(range(last.bit_length())):  # ONNX has no binary search of its own
        later = (piece + 2**power).clamp(max=last)
        piece = later.where(knots.gather(1, later) < z.T, piece)
    start, height = knots.gather(1, piece), heights.gather(1, piece)
    slope = (heights.gather(1, piece + 1) - height) / (knots.gather(1, piece + 1) - start)
    return (height + slope * (z.T - start)).T


class BranchedControl(GuidedControl):
    """A control and a score for each cell of the control set. The lowest score wins, so u can jump.

    The outputs are each cell's control in turn, and then the scores.
    """

    cells: Tensor

    def __init__(self, cells: Tensor, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.register_buffer("cells", cells.clone())

    def control_for(self, output: Tensor) -> Tensor:
        outputs, scores = self.split(output)
        best = scores.argmin(-1)
        output = outputs.gather(1, best[:, None, None].expand(-1, 1, outputs.shape[2]))[:, 0]
        return self.within(self.cells[best], self.in_units(output))

    def split(self, output: Tensor) -> tuple[Tensor, Tensor]:
        """(batch, cells, d_u) and (batch, cells)."""
        count = len(self.cells)
        return output[:, :-count].unflatten(1, (count, -1)), output[:, -count:]

    def within(self, cells: Tensor, u: Tensor) -> Tensor:
        """An admissible control in each row's cell."""
        low, high = cells[:, 0], cells[:, 3]
        u = self.admissible(u.clamp(low, high))
        return u.clamp(low, high) if is_separable(self.controls) else u
