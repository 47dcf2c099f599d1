"""The default network, with its first and second derivatives in closed form."""

from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor, nn
from torch.nn.functional import linear, silu

OPEN = 20.0  # added inside a sigmoid, it holds the sigmoid at 1
LARGEST_SKIP = 250_000  # weights; with d outputs, a full map from the inputs grows like d²


class Sweep(NamedTuple):
    """One pass forward and one back through a network with one output."""

    value: Tensor  # (batch,)
    gradient: Tensor  # by the inputs
    first_slopes: Tensor  # of the first layer's units, by their gate and their carried part
    first_bends: Tensor  # of the output, by gate² and by gate · carried
    slopes: list[Tensor]  # of each later layer's activation
    bends: list[Tensor]  # its second derivative, times the output's sensitivity to it


class GatedNetwork(nn.Module):
    """silu(Wy) ⊙ Uy, then SiLU layers, then a linear map of every layer and the input y.

    The inputs are the state's d coordinates, the constant 1, and any others. Each bias is a
    column of its matrix, so the optimiser preconditions the two together.
    """

    opening: Tensor

    def __init__(self, dim: int, inputs: int, widths: list[int], outputs: int) -> None:
        super().__init__()
        self.dim = dim
        self.first = nn.Parameter(torch.zeros(2 * widths[0], inputs))
        self.hidden = nn.ParameterList(
            torch.zeros(rows, columns + 1) for columns, rows in pairwise(widths)
        )
        # In its place, each output gets a bias and a weight for the input of its own index.
        skip = inputs if outputs * inputs <= LARGEST_SKIP else 2
        self.last = nn.Parameter(torch.zeros(outputs, sum(widths) + skip))
        self.units = sum(widths)
        # Every other gate is held open, so those units are plain products Wy · Uy.
        self.register_buffer("opening", OPEN * (torch.arange(widths[0]) % 2))
        self.register_load_state_dict_pre_hook(_keep_a_stored_full_skip)

    @property
    def full_skip(self) -> bool:
        return self.last.shape[1] == self.units + self.first.shape[1]

    def initialize(self, gain: float, generator: Generator | None) -> None:
        nn.init.uniform_(self.first[:, : self.dim], -gain, gain, generator)
        nn.init.uniform_(self.first[:, self.dim], -1, 1, generator)
        for weight in self.hidden:
            bound = weight.shape[1] ** -0.5
            nn.init.uniform_(weight, -bound, bound, generator)
        bound = 0.01 * self.units**-0.5
        nn.init.uniform_(self.last[:, : self.units], -bound, bound, generator)

    def forward(self, y: Tensor) -> Tensor:
        gate, carried = (linear(y, half) for half in self.first.chunk(2))
        layers = [gate * torch.sigmoid(gate + self.opening) * carried]
        for weight in self.hidden:
            layers.append(silu(linear(layers[-1], weight[:, :-1], weight[:, -1])))
        if self.full_skip:
            return linear(torch.cat([*layers, y], dim=-1), self.last)
        weight, bias, own = self.last[:, :-2], self.last[:, -2], self.last[:, -1]
        same_index = torch.arange(len(own), device=y.device) % self.dim
        return linear(torch.cat(layers, dim=-1), weight, bias) + own * y[:, same_index]

    def input_gradient(self, y: Tensor) -> Tensor:
        return self.sweep(y).gradient

    def sweep(self, y: Tensor) -> Sweep:
        gate, carried = (linear(y, half) for half in self.first.chunk(2))
        opened, gate_slope, gate_bend = _silu_and_derivatives(
            gate, torch.sigmoid(gate + self.opening)
        )
        hidden = [(weight[:, :-1], weight[:, -1]) for weight in self.hidden]
        layers, slopes, bends = [opened * carried], [], []
        for weight, bias in hidden:
            total = linear(layers[-1], weight, bias)
            layer, slope, bend = _silu_and_derivatives(total, torch.sigmoid(total))
            layers.append(layer)
            slopes.append(slope)
            bends.append(bend)
        value = torch.cat([*layers, y], dim=-1) @ self.last[0]

        *direct, skip = self.last[0].split([part.shape[1] for part in (*layers, y)])
        sensitivity = direct[-1]
        for index in reversed(range(len(hidden))):
            bends[index] = bends[index] * sensitivity
            sensitivity = direct[index] + (sensitivity * slopes[index]) @ hidden[index][0]
        twice = torch.cat([sensitivity, sensitivity], dim=-1)
        first_slopes = torch.cat([gate_slope * carried, opened], dim=-1)
        first_bends = twice * torch.cat([gate_bend * carried, 2 * gate_slope], dim=-1)
        return Sweep(
            value,
            (twice * first_slopes) @ self.first + skip,
            first_slopes,
            first_bends,
            slopes,
            bends,
        )

    def curvatures(self, sweep: Sweep, directions: Tensor | None, others: Tensor) -> Tensor:
        """The second derivative along m directions of the inputs, (batch, m).

        A direction moves the state by a row of `directions`, (batch, m, d), or along one axis if
        that is None. It moves the inputs after the constant by a row of `others`, (batch, m, k).

        Only activations curve, so each adds its bend times the square of its input's tangent.
        Weights are multiplied together before the batch is, which keeps the cost linear in d.
        """
        dim, extra = self.dim, others.shape[-1]
        weights = torch.cat([self.first[:, :dim], self.first[:, dim + 1 :]], dim=1)
        gates = weights[: len(weights) // 2].repeat(2, 1)

        def along(by_input: Tensor) -> Tensor:
            """From (batch, inputs, n) to (batch, m, n)."""
            by_state, by_other = by_input.split([dim, extra], dim=1)
            by_state = by_state if directions is None else directions @ by_state
            return torch.baddbmm(by_state, others, by_other) if extra else by_state

        # The first layer's Hessian is Σ bend · gate ⊗ weight: its state block, then the rest.
        if directions is None:
            curvature = sweep.first_bends @ (gates * weights)[:, :dim]
        else:
            block = _outer_sum(sweep.first_bends, gates[:, :dim], weights[:, :dim])
            curvature = (directions @ block * directions).sum(-1)
        if extra:
            once = torch.cat([weights.new_ones(dim), weights.new_full((extra,), 0.5)])
            block = _outer_sum(
                sweep.first_bends.repeat(1, 2),
                torch.cat([gates, weights]) * once,
                torch.cat([weights, gates])[:, dim:],
            )
            curvature = curvature + (along(block) * others).sum(-1)

        for index, weight in enumerate(self.hidden):
            if index == 0:
                tangent = along(
                    _outer_sum(sweep.first_slopes, weights, weight[:, :-1].T.repeat(2, 1))
                )
            else:
                tangent = linear(tangent * sweep.slopes[index - 1][:, None], weight[:, :-1])
            curvature = curvature + (tangent * tangent * sweep.bends[index][:, None]).sum(-1)
        return curvature


def _keep_a_stored_full_skip(
    network: GatedNetwork, weights: dict[str, Tensor], prefix: str, *_: Any
) -> None:
    """Format version 1 has the full map at any size, and the short one cannot stand for it."""
    full = len(network.last), network.units + network.first.shape[1]
    stored = weights.get(f"{prefix}last")
    if stored is not None and stored.shape == full and not network.full_skip:
        network.last = nn.Parameter(network.last.new_zeros(full), network.last.requires_grad)


def _outer_sum(factors: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """Σₖ factors[b, k] · left[k] ⊗ right[k], as one matrix product."""
    outer = left[:, :, None] * right[:, None, :]
    return (factors @ outer.flatten(1)).unflatten(1, outer.shape[1:])


def _silu_and_derivatives(a: Tensor, sigmoid: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    value, rest = a * sigmoid, 1 - sigmoid
    return value, sigmoid + value * rest, rest * (2 * sigmoid + value * (rest - sigmoid))
