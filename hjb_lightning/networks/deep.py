"""A regulator's V: a sum of squares, in coordinates that a small network of several layers bends.

Near a minimum every smooth function is such a sum, by Morse's lemma. It also cannot sink far below
its value at the rest, so the policy that descends it cannot be led off where no row has been.
"""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Generator, Tensor, nn

FADINGS = 2  # inputs that stand for the time
FLATTEST = 1e-8  # of the form's largest curvature. A square that starts at 0 could never grow
Layers = tuple[list[Tensor], list[Tensor]]  # (z, τ) and each layer's output; what each SiLU reads


class Pass(NamedTuple):
    """One pass forward and one back. The lists have an entry for each hidden layer."""

    value: Tensor  # (batch,)
    gradient: Tensor  # by the features
    sums: list[Tensor]  # what the activation reads
    slopes: list[Tensor]  # of the activation
    senses: list[Tensor]  # the value's derivative by the layer's output


class DeepNetwork(nn.Module):
    """level + s·φ + Σₖ ±φₖ², with φ = Az + B(h(z, τ) - h(0, τ)), and h a few layers of SiLU.

    The features are (z, 1), or (z, t, 1) with a horizon, and z is 0 at the rest. Far from the
    horizon V is steady, so τ is exp(-rate·time left), for two rates. The level is the cost of
    resting, which is 0 with no discount and no horizon.
    """

    signs: Tensor  # of the squares
    rates: Tensor  # those two and the discount, in the unit of the feature t
    end: Tensor  # the horizon, as that feature

    def __init__(self, states: int, timed: bool, widths: list[int]) -> None:
        super().__init__()
        self.states, self.timed = states, timed
        shapes = list(pairwise([states + FADINGS * timed, *widths]))
        self.straight = nn.Parameter(torch.zeros(states, states))  # A
        self.bending = nn.Parameter(torch.zeros(states, widths[-1]))  # B
        self.slope = nn.Parameter(torch.zeros(states))  # s
        self.level = nn.Parameter(torch.zeros(1 + (1 + FADINGS) * timed))
        self.layers = nn.ParameterList(torch.zeros(rows, columns) for columns, rows in shapes)
        self.biases = nn.ParameterList(torch.zeros(width) for width in widths)
        self.register_buffer("signs", torch.ones(states))
        self.register_buffer("rates", torch.ones(FADINGS + 1))
        self.register_buffer("end", torch.zeros(()))

    @torch.no_grad()
    def start_as(self, form: Tensor, slope: Tensor, generator: Generator | None) -> None:
        """Be slope·z + zᵀ·form·z. The first layer's units are steepest where that is."""
        curvatures, axes = torch.linalg.eigh(form)
        floor = FLATTEST * curvatures.abs().max().clamp(min=1)
        sizes = curvatures.abs().clamp(min=floor).sqrt()
        self.straight.copy_(sizes[:, None] * axes.T)
        self.slope.copy_(slope @ axes / sizes)
        self.signs.copy_(torch.where(curvatures < -floor, -1.0, 1.0))
        for number, (layer, bias) in enumerate(zip(self.layers, self.biases, strict=True)):
            # The scaled state has a length of about 1 in any dimension.
            layer.normal_(0, layer.shape[1] ** -0.5 if number else 1, generator=generator)
            bias.normal_(0, 0.7, generator=generator)
        first = self.layers[0][:, : self.states]
        first += 2 * torch.empty_like(first).normal_(generator=generator) @ self.straight

    def life(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The discounted time that is left, and its slope."""
        faded = (self.rates[-1] * (t - self.end)).exp()
        return (1 - faded) / self.rates[-1], -faded

    def _read(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """(z, τ), and the functions of the time that the level is a sum of."""
        if not self.timed:
            return features[..., :-1], features[..., -1:] * self.rates[-1].sign()
        z, t, one = features.split([self.states, 1, 1], dim=-1)
        fadings = (self.rates[:-1] * (t - self.end)).exp()
        return torch.cat([z, fadings], dim=-1), torch.cat([self.life(t)[0], one, fadings], dim=-1)

    def _resting(self, y: Tensor) -> Tensor:
        """(0, τ). With no horizon, one point stands for all."""
        if not self.timed:
            return y.new_zeros(1, self.states)
        return nn.functional.pad(y[..., self.states :], (self.states, 0))

    def _layers(self, y: Tensor) -> Layers:
        levels, sums = [y], []
        for layer, bias in zip(self.layers, self.biases, strict=True):
            sums.append(nn.functional.linear(levels[-1], layer, bias))
            levels.append(nn.functional.silu(sums[-1]))
        return levels, sums

    def _back(self, pull: Tensor, sums: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        """The activations' slopes, and the derivatives of pull·Bh by (z, τ) and by each layer."""
        gates = [part.sigmoid() for part in sums]
        slopes = [gate * (1 + part * (1 - gate)) for gate, part in zip(gates, sums, strict=True)]
        senses = [pull @ self.bending]
        for layer, slope in reversed(list(zip(self.layers, slopes, strict=True))):
            senses.insert(0, (senses[0] * slope) @ layer)
        return slopes, senses

    def _bent(self, y: Tensor) -> tuple[Tensor, Layers, Layers]:
        """φ, and the layers at the points and at the rest."""
        here, resting = self._layers(y), self._layers(self._resting(y))
        change = here[0][-1] - resting[0][-1]
        return y[..., : self.states] @ self.straight.T + change @ self.bending.T, here, resting

    def _value(self, bent: Tensor, times: Tensor) -> Tensor:
        return times @ self.level + bent @ self.slope + (bent * bent) @ self.signs

    def forward(self, features: Tensor) -> Tensor:
        y, times = self._read(features)
        return self._value(self._bent(y)[0], times)[:, None]

    def squares(self, features: Tensor) -> Tensor:
        """|φ|², which is 0 at the rest and grows as V does."""
        return self._bent(self._read(features)[0])[0].square().sum(-1)

    def sweep(self, features: Tensor) -> Pass:
        y, times = self._read(features)
        bent, (_, sums), resting = self._bent(y)
        pull = self.slope + 2 * self.signs * bent
        slopes, (by_input, *senses) = self._back(pull, sums)
        gradient = pull @ self.straight + by_input[:, : self.states]
        if self.timed:
            by_fading = (by_input - self._back(pull, resting[1])[1][0])[:, self.states :]
            by_time = ((by_fading + self.level[2:]) * y[:, self.states :]) @ self.rates[:-1]
            by_time = by_time + self.level[0] * self.life(features[:, -2])[1]
            gradient = torch.cat([gradient, by_time[:, None]], dim=1)
        gradient = nn.functional.pad(gradient, (0, 1))
        return Pass(self._value(bent, times), gradient, sums, slopes, senses)

    def input_gradient(self, features: Tensor) -> Tensor:
        return self.sweep(features).gradient

    def curvatures(self, sweep: Pass, directions: Tensor | None, others: Tensor) -> Tensor:
        """As those of `GatedNetwork`, (batch, m). No noise moves the time."""
        if directions is None:
            axes = torch.eye(self.states + self.timed).to(sweep.value)
            directions = axes.expand(len(sweep.value), -1, -1)
        directions = directions[:, :, : self.states]
        tangent = nn.functional.pad(directions, (0, FADINGS * self.timed))
        total = 0 * tangent[:, :, 0]
        for layer, part, slope, sense in zip(self.layers, *sweep[-3:], strict=True):
            tangent, gate = tangent @ layer.T, part.sigmoid()
            bend = gate * (1 - gate) * (2 + part * (1 - 2 * gate))
            total = total + (tangent.square() * (sense * bend)[:, None]).sum(-1)
            tangent = tangent * slope[:, None]
        moves = directions @ self.straight.T + tangent @ self.bending.T
        return total + 2 * moves.square() @ self.signs

    def _by_layers(self, pull: Tensor, levels: list[Tensor], sums: list[Tensor]) -> list[Tensor]:
        """The derivatives of Σₖ pullₖ·Bhₖ by B, the layers and their biases, for each row."""
        slopes, (_, *senses) = self._back(pull, sums)
        pulls = [sense * slope for sense, slope in zip(senses, slopes, strict=True)]
        by_layers = (one.mT @ level for one, level in zip(pulls, levels, strict=False))
        return [pull.mT @ levels[-1], *by_layers, *(one.sum(1) for one in pulls)]

    def jacobian(self, features: Tensor, weights: Tensor) -> Tensor:
        """Of each row's Σₖ weightsₖ·network(featuresₖ), by all the parameters in their order.

        `features` is (rows, k, size) and `weights` (rows, k). The result is in float32.
        """
        (y, times), weights = self._read(features), weights[:, :, None]
        bent, here, resting = self._bent(y)
        pull = weights * (self.slope + 2 * self.signs * bent)
        at_rest = self._by_layers(pull if self.timed else pull.sum(1, keepdim=True), *resting)
        by_bending, *inner = map(torch.sub, self._by_layers(pull, *here), at_rest)
        by_slope, by_level = (weights * bent).sum(1), (weights * times).sum(1)
        parts = pull.mT @ y[:, :, : self.states], by_bending, by_slope, by_level, *inner
        return torch.cat([part.flatten(1).float() for part in parts], dim=1)
