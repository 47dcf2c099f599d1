"""The three networks of a solution: V, G and u."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Generator, Tensor, nn

from hjb_lightning.networks import members
from hjb_lightning.networks.architectures import Architecture, Deep, Gated, Timed, Wide
from hjb_lightning.networks.contact import ContactSet
from hjb_lightning.networks.decisions import outputs_for
from hjb_lightning.networks.envelope import Envelope, FamilyEnvelope, SummedEnvelope
from hjb_lightning.networks.exponential import ExponentialValue
from hjb_lightning.networks.features import Features
from hjb_lightning.networks.modulation import Gains, Modulated, degree_for, gain_degree
from hjb_lightning.networks.policy import BranchedControl, ControlNetwork, GuidedControl, Head
from hjb_lightning.networks.timed import TimedNetwork
from hjb_lightning.networks.value import GradientNetwork, TiedGradient, ValueNetwork
from hjb_lightning.networks.wide import WideLayer
from hjb_lightning.problem.scales import Scales
from hjb_lightning.sets import ControlSet


@dataclass
class Blueprint:
    """The shapes of the networks."""

    critic: Architecture
    actor: Architecture
    head: Head
    gradient_network: bool | Architecture  # True is the critic's

    @property
    def reads_walls(self) -> bool:
        others = self.actor, self.gradient_network
        return self.smooth or any(isinstance(network, Gated) for network in others)

    @property
    def smooth(self) -> bool:
        """Whether V has second derivatives."""
        return isinstance(self.critic, Gated | Wide | Timed | Deep)

    @property
    def cancels(self) -> bool:
        """Least squares leave large weights that cancel each other."""
        return isinstance(self.critic, Wide | Timed)

    @property
    def least_squares(self) -> bool:
        return isinstance(self.critic, Wide | Timed | Deep)

    def working_dtype(self, of_problem: torch.dtype) -> torch.dtype:
        return torch.float64 if self.least_squares else of_problem


def _value_of(features: Features, layer: nn.Module, scales: Scales) -> ValueNetwork:
    if scales.exponential:
        return ExponentialValue(features, layer, scales.exponential, scales.value_scale)
    envelope = Envelope(scales.growth, scales.center) if scales.growth.any() else None
    if scales.summed:
        envelope = SummedEnvelope(scales.growth, scales.center, scales.terms, scales.summed)
    if len(scales.members):
        shared = envelope or Envelope(scales.growth, scales.center)
        envelope = FamilyEnvelope(shared, members.of_value(scales))
    sizes = scales.value_offset, scales.value_scale, scales.rate * scales.average
    return ValueNetwork(features, layer, *sizes, envelope)


class Networks(nn.Module):
    """V is a cost to be minimised here, whatever the problem's own sign."""

    def __init__(
        self,
        blueprint: Blueprint,
        features: Features,
        scales: Scales,
        controls: ControlSet,
        generator: Generator | None,
    ) -> None:
        super().__init__()
        self.blueprint, self.scales, decisions = blueprint, scales, outputs_for(scales)
        self.deciding: ContactSet | None = None

        def build(architecture: Architecture, outputs: int, extra_inputs: int = 0) -> nn.Module:
            return architecture.build(
                features.dim, features.size + extra_inputs, outputs, generator
            )

        if isinstance(blueprint.critic, Wide):
            layer = blueprint.critic.build_value(features.dim, features.size, scales.regimes)
            states = scales.states
            # In one dimension, or with stopping, the units do as well with fewer weights.
            if states > 1 and not scales.stopping and (degree := degree_for(states, scales.extras)):
                columns = list(range(states, states + scales.extras))
                if scales.timed:  # the depth behind the horizon, which stretches the last moments
                    columns[0] = features.size - scales.guides - len(scales.spots) - 1
                layer.modulated = Modulated(states, columns, degree).double()
            layer.ridges = scales.guides
            layer.freedom = len(scales.center) - bool(scales.regimes)
            self.stopping = ContactSet(layer) if scales.stopping else None
            self.deciding = ContactSet(layer, decisions) if decisions else None
        elif isinstance(blueprint.critic, Timed):
            given = features.dim, features.size, scales.states, scales.regimes, scales.stopping
            timed = TimedNetwork(*given, decisions, scales.pooled, len(scales.spans)).double()
            layer, self.stopping = timed, None  # type: ignore[assignment]
        elif isinstance(blueprint.critic, Deep):
            deep = blueprint.critic.build_value(scales.states, scales.timed)
            layer, self.stopping = deep, None  # type: ignore[assignment]
        else:
            layer, self.stopping = build(blueprint.critic, 1), None  # type: ignore[assignment]
        self.value = _value_of(features, layer, scales)
        self.gradient: GradientNetwork | TiedGradient = TiedGradient(self.value)
        if own := blueprint.gradient_network:
            network = build(blueprint.critic if own is True else own, features.dim)
            self.gradient = GradientNetwork(features, network, scales.value_scale)
        self.control: ControlNetwork
        if isinstance(blueprint.actor, Wide):
            cells = scales.control_cells
            outputs = len(cells) * (controls.dim + 1) or controls.dim
            network = blueprint.actor.build_regression(
                features.dim, features.size, outputs, scales.regimes
            )
            if modulated := getattr(layer, "modulated", None):
                network.modulate(modulated.monomials, modulated.states)
            if family := getattr(layer, "family", None):
                network.modulate(family.monomials, 1)
            if isinstance(blueprint.critic, Deep) and (degree := gain_degree(scales.states)):
                network.modulate(Gains(list(range(scales.states)), degree).double(), scales.states)
            parts = self.value, network, blueprint.head, controls, scales
            self.control = BranchedControl(cells, *parts) if len(cells) else GuidedControl(*parts)
            return
        gains = 1 if isinstance(blueprint.actor, Gated) and features.dim > 3 else 0
        outputs = controls.dim + blueprint.head.extra_outputs + gains
        self.control = ControlNetwork(
            features,
            build(blueprint.actor, outputs, ControlNetwork.extra_inputs(features.dim)),
            blueprint.head,
            controls,
            scales,
        )

    def spread_over(self, x: Tensor, generator: Generator) -> None:
        """Place a wide layer's units among these points of the domain."""
        x = self.value.features.entries(x)
        y = self.value.features(x)
        if isinstance(network := self.value.network, WideLayer):
            network.spread_over(y, generator)
        if isinstance(network, TimedNetwork):
            later = x.clone()
            later[:, network.clock] = x[:, network.clock].roll(1)
            network.read.copy_((self.value.features(later) == y).all(0))
            network.read[network.dim - network.flags : network.dim] = 0
            if network.family:
                network.family.monomials.spread_over(y)
        if modulated := getattr(network, "modulated", None):
            modulated.monomials.spread_over(y)
        if isinstance(network := self.control.network, WideLayer):
            network.spread_over(nn.functional.pad(y, (0, x.shape[1])), generator)

    @property
    def contact_set(self) -> ContactSet | None:
        return self.stopping  # the name that its weights have in stored files

    def in_contact(self, x: Tensor) -> Tensor:
        """Whether V meets its obstacle at each point."""
        features, network = self.value.features, self.value.network
        level = network.contact if isinstance(network, TimedNetwork) else self.stopping
        assert level
        return level(features(features.entries(x))) > 0

    def decisions(self, x: Tensor) -> Tensor:
        """The outputs of `networks.decisions`."""
        features, network = self.value.features, self.value.network
        layer = network.decided if isinstance(network, TimedNetwork) else self.deciding
        assert layer
        return layer(features(features.entries(x)))

    def critic_parameters(self) -> Iterator[nn.Parameter]:
        yield from self.value.parameters()
        yield from self.gradient.parameters()

    def admissible_control(self, x: Tensor) -> Tensor:
        """u, in the control set with every head."""
        return self.control.controls.project(self.control(x))
