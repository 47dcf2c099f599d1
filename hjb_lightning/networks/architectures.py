"""The choices of network."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from itertools import pairwise

import torch
from torch import Generator, Tensor, nn

from hjb_lightning.networks.deep import DeepNetwork
from hjb_lightning.networks.gated import GatedNetwork
from hjb_lightning.networks.wide import WideNetwork
from hjb_lightning.networks.wide_policy import WideRegression
from hjb_lightning.support import arguments

MOST_RUNGS = 20_000  # a step's cost grows with their square, and a stored file names their number


class ResidualNetwork(nn.Module):
    """The paper's network: linear maps with x + ReLU(x) between them. It reads the state alone."""

    def __init__(self, inputs: int, widths: list[int], outputs: int) -> None:
        super().__init__()
        self.inputs = inputs
        shapes = list(pairwise([inputs, *widths, outputs]))
        self.weights = nn.ParameterList(torch.zeros(rows, columns) for columns, rows in shapes)
        self.biases = nn.ParameterList(torch.zeros(rows) for _, rows in shapes)

    def forward(self, y: Tensor) -> Tensor:
        h = y if y.shape[1] == self.inputs else y[:, : self.inputs]
        layers = zip(self.weights.parameters(False), self.biases.parameters(False), strict=True)
        for layer, (weight, bias) in enumerate(layers):
            # x + ReLU(x) = 2·leaky_relu(x, ½), which takes one pass over the batch, not two.
            h = nn.functional.leaky_relu(h, 0.5, inplace=True) if layer else h
            h = nn.functional.linear(h, 2 * weight if layer else weight, bias)
        return h

    def input_gradient(self, y: Tensor) -> Tensor:
        """Of the first output. It is written out, since autograd cannot be exported."""
        h, slopes = y[:, : self.weights[0].shape[1]], []
        for weight, bias in list(zip(self.weights, self.biases, strict=True))[:-1]:
            h = nn.functional.linear(h, weight, bias)
            slopes.append(1 + (h > 0).to(h.dtype))
            h = h * slopes[-1]
        gradient = self.weights[-1][:1]
        for weight, slope in reversed(list(zip(self.weights, slopes, strict=False))):
            gradient = (gradient * slope) @ weight
        return nn.functional.pad(gradient, (0, y.shape[1] - gradient.shape[1]))


@dataclass
class Architecture(ABC):
    widths: list[int]

    def __post_init__(self) -> None:
        self.widths = [arguments.count("a layer's width", width) for width in self.widths]
        if not self.widths:
            raise ValueError("widths must name at least one hidden layer, such as [64, 64].")

    @abstractmethod
    def build(self, dim: int, inputs: int, outputs: int, generator: Generator | None) -> nn.Module:
        """A freshly initialised network on `inputs` features, of which the first `dim` are z."""


@dataclass
class Gated(Architecture):
    """A gated first layer, then SiLU layers, with a linear skip.

    Args:
        widths: The width of each hidden layer.
        gain: The size of the first layer's initial weights.
    """

    widths: list[int] = field(default_factory=lambda: [64, 64])
    gain: float = 1.0

    def build(self, dim: int, inputs: int, outputs: int, generator: Generator | None) -> nn.Module:
        network = GatedNetwork(dim, inputs, self.widths, outputs)
        network.initialize(self.gain, generator)
        return network


@dataclass
class Residual(Architecture):
    """The paper's x + ReLU(x) network.

    Args:
        widths: The width of each hidden layer.
    """

    widths: list[int] = field(default_factory=lambda: [200, 200])

    def build(self, dim: int, inputs: int, outputs: int, generator: Generator | None) -> nn.Module:
        network = ResidualNetwork(dim, self.widths, outputs)
        for weight, bias in zip(network.weights, network.biases, strict=True):
            # The activation's slope is up to 2, so half the usual bound keeps outputs small.
            bound = weight.shape[1] ** -0.5 / 2
            nn.init.uniform_(weight, -bound, bound, generator)
            nn.init.uniform_(bias, -bound, bound, generator)
        return network


@dataclass
class Wide(Architecture):
    """One layer of sigmoids for `GaussNewton`. V adds a quadratic form, and u also reads ∇V.

    Args:
        widths: One number: how many units learn their own place.
        rungs: About how many fixed units stand along the axes, and as many along the walls.
        spares: The most fixed units that the critic may add where its error is.
    """

    widths: list[int] = field(default_factory=lambda: [64])
    rungs: int = 64
    spares: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.widths) > 1:
            raise ValueError(f"Wide has one hidden layer, so give one width, not {self.widths}.")
        self.rungs = arguments.count("rungs", self.rungs)
        self.spares = arguments.count("spares", self.spares, least=0)
        for name, count in ("rungs", self.rungs), ("spares", self.spares):
            if count > MOST_RUNGS:
                raise ValueError(f"{name} = {count} is above the limit of {MOST_RUNGS}.")

    def build(self, dim: int, inputs: int, outputs: int, generator: Generator | None) -> nn.Module:
        return self.build_value(dim, inputs, 0)

    def build_value(self, dim: int, inputs: int, flags: int) -> WideNetwork:
        return WideNetwork(dim, inputs, self.widths[0], self.rungs, self.spares, flags).double()

    def build_regression(self, dim: int, inputs: int, outputs: int, flags: int) -> WideRegression:
        return WideRegression(
            dim, inputs + dim, outputs, self.widths[0], self.rungs, flags
        ).double()


@dataclass
class Deep(Architecture):
    """For a regulator in open space: a sum of squares, bent by a few small layers.

    Args:
        widths: The width of each hidden layer. A step's cost grows with the weights' square.
    """

    widths: list[int] = field(default_factory=lambda: [22, 22, 22])

    def build(self, dim: int, inputs: int, outputs: int, generator: Generator | None) -> nn.Module:
        raise ValueError("Deep is only for the critic's own network. Choose another.")

    def build_value(self, states: int, timed: bool) -> DeepNetwork:
        return DeepNetwork(states, timed, self.widths).double()


@dataclass
class Timed(Architecture):
    """For a horizon: fixed sigmoids and a quadratic form, with coefficients for each time step.

    Args:
        widths: One number: the most units. They are added where the error is.
    """

    widths: list[int] = field(default_factory=lambda: [800])

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.widths) > 1 or self.widths[0] > MOST_RUNGS:
            raise ValueError(f"Timed takes one width of up to {MOST_RUNGS}, not {self.widths}.")

    def build(self, dim: int, inputs: int, outputs: int, generator: Generator | None) -> nn.Module:
        raise ValueError("Timed is only for the critic's own network. Choose another.")
