"""Value functions, and their derivatives."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from hjb_lightning.networks.deep import DeepNetwork
from hjb_lightning.networks.envelope import Envelope, by_column
from hjb_lightning.networks.features import Features
from hjb_lightning.networks.gated import GatedNetwork
from hjb_lightning.networks.reads import Reads
from hjb_lightning.networks.timed import TimedNetwork
from hjb_lightning.networks.wide import Operator, WideNetwork
from hjb_lightning.problem.equation import noise
from hjb_lightning.problem.hamiltonian import Derivatives, column_curvatures

Smooth = GatedNetwork | WideNetwork | TimedNetwork | DeepNetwork


class Value(nn.Module):
    """V(x), (batch,). Its derivatives come from autodiff unless a subclass knows better."""

    learns_size = False  # if so, `size` too is known only within a window
    is_exact = False  # if so, it holds beyond any window

    def average(self) -> Tensor | float:
        """ρ, the average cost that goes with V."""
        return 0.0

    def size(self, x: Tensor) -> Tensor:
        """The factor by which V's errors may grow, as V does along geometric axes."""
        return torch.ones_like(x[:, 0])

    def wary(self, x: Tensor) -> Tensor:
        """V as the table of a search for where to land should have it."""
        return self(x)

    def gradient(self, x: Tensor) -> Tensor:
        """∇V. It is differentiable in V's weights unless gradients are off."""
        differentiable = torch.is_grad_enabled()
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            return torch.autograd.grad(self(x).sum(), x, create_graph=differentiable)[0]

    def hessian(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """V, ∇V and Hess V, (batch, d, d), none of them differentiable."""
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            value = self(x)
            (gradient,) = torch.autograd.grad(value.sum(), x, create_graph=True)
            # The added zero keeps a linear V in the graph.
            rows = [
                torch.autograd.grad((entry + 0 * value).sum(), x, retain_graph=True)[0]
                for entry in gradient.T
            ]
        return value.detach(), gradient.detach(), torch.stack(rows, dim=1)

    def derivatives(self, x: Tensor, diffusion: Tensor) -> Derivatives:
        """All that the generator 𝓛V needs."""
        value, gradient, hessian = self.hessian(x)
        second = hessian.diagonal(dim1=1, dim2=2) if diffusion.ndim == 2 else hessian
        return Derivatives(value, gradient, column_curvatures(second, diffusion))


class KnownValue(Value):
    """A value function given by a formula."""

    def __init__(self, formula: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.formula = formula

    def forward(self, x: Tensor) -> Tensor:
        return self.formula(x)


class PairedValue(Value):
    """V, with the critic's G in place of its gradient, for autodiff too."""

    def __init__(self, value: Value, slope: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.value, self.slope = value, slope

    def forward(self, x: Tensor) -> Tensor:
        with torch.no_grad():
            value, slope = self.value(x), self.slope(x)
        return value + (slope * (x - x.detach())).sum(-1)

    def average(self) -> Tensor | float:
        return self.value.average()

    def gradient(self, x: Tensor) -> Tensor:
        return self.slope(x)


class ValueNetwork(Value):
    """V(x) = offset + scale · size(x) · network(features(x))."""

    offset: Tensor
    scale: Tensor

    def __init__(
        self,
        features: Features,
        network: nn.Module,
        offset: float,
        scale: float,
        average_rate: float = 0.0,
        envelope: Envelope | None = None,
    ) -> None:
        super().__init__()
        self.features, self.network, self.average_rate = features, network, average_rate
        self.envelope = envelope
        if average_rate:
            network.average = nn.Parameter(torch.zeros(1, dtype=torch.float64))
        # Buffers, so that checkpoints and other ranks get them with the weights.
        self.register_buffer("offset", torch.tensor(offset, dtype=torch.float64))
        self.register_buffer("scale", torch.tensor(scale, dtype=torch.float64))

    def forward(self, x: Tensor) -> Tensor:
        found = self._unsized(x)
        return self.offset + (self.envelope(x) * found if self.envelope else found)

    def _unsized(self, x: Tensor) -> Tensor:
        return self.scale * self.network(self.features(self.features.entries(x)))[:, 0]

    def size(self, x: Tensor) -> Tensor:
        return self.envelope(x) if self.envelope else torch.ones_like(x[:, 0])

    def unit(self, x: Tensor) -> Tensor:
        """What a row's error is divided by, to be one of the network's output, (batch,)."""
        return self.scale * self.size(x)

    def output_for(self, values: Tensor, x: Tensor) -> Tensor:
        """The network's output, if V is to have these values at x."""
        return (values - self.offset) / self.unit(x)

    def average(self) -> Tensor | float:
        if not self.average_rate:
            return 0.0
        return self.scale * self.average_rate * self.network.get_parameter("average")[0]

    def gradient(self, x: Tensor) -> Tensor:
        features, entries = self.features, self.features.entries(x)
        normals, slope, _ = features.wall_derivatives(entries)
        found = self._by_state(self.network.input_gradient(features(entries)), normals, slope)  # type: ignore[operator]
        found = features.chart.pulled(found, x) if features.chart else found
        if envelope := self.envelope:
            return envelope(x)[:, None] * (found + envelope.slopes(x) * self._unsized(x)[:, None])
        return found

    def _by_state(self, by_input: Tensor, normals: Tensor, slope: Tensor) -> Tensor:
        """The chain rule through the features."""
        features, gradient = self.features, by_input[:, : self.features.dim]
        if features.walls:
            gradient = gradient + (
                (by_input[:, features.dim + 1 :] * slope)[:, :, None] * normals
            ).sum(1)
        return self.scale * gradient / features.length

    def derivatives(self, x: Tensor, diffusion: Tensor) -> Derivatives:
        """All are differentiable in the weights, unless the network is a ReLU one."""
        if not isinstance(self.network, Smooth):
            return super().derivatives(x, diffusion)
        if chart := self.features.chart:
            columns, bends = chart.noise(x, diffusion)
            value, gradient, curvatures = self._derivatives(self.network, chart(x), columns)
            curvatures = curvatures + (gradient[:, :, None] * bends).sum(1)
            gradient = chart.pulled(gradient, x)
        else:
            value, gradient, curvatures = self._derivatives(self.network, x, diffusion)
        if envelope := self.envelope:
            size, (first, second) = envelope(x)[:, None], envelope.along(x, diffusion)
            curvatures = curvatures + 2 * first * by_column(gradient, diffusion)
            curvatures = size * (curvatures + second * value[:, None])
            gradient = size * (gradient + envelope.slopes(x) * value[:, None])
            value = size[:, 0] * value
        return Derivatives(self.offset + value, gradient, curvatures)

    def _derivatives(self, network: Smooth, x: Tensor, diffusion: Tensor) -> Derivatives:
        features = self.features
        sweep = network.sweep(features(x))
        normals, slope, bend = features.wall_derivatives(x)
        # A diagonal σ needs the second derivative along each axis; a matrix, along its columns.
        directions = None if diffusion.ndim == 2 else diffusion.mT / features.length
        depth_tangents = normals.mT if directions is None else directions @ normals.mT
        depth_bends = features.depth_curvatures(x, directions)
        curvatures = network.curvatures(sweep, directions, depth_tangents * slope[:, None])  # type: ignore[arg-type]
        wall_bends = bend[:, None] * depth_tangents.square() + slope[:, None] * depth_bends
        curvatures = curvatures + (wall_bends * sweep.gradient[:, None, features.dim + 1 :]).sum(-1)
        if directions is None:
            curvatures = curvatures * (diffusion / features.length).square()
        return Derivatives(
            self.scale * sweep.value,
            self._by_state(sweep.gradient, normals, slope),
            self.scale * curvatures,
        )

    def on_inputs(self, reads: Reads) -> Reads:
        """Of V less its offset, over its scale, carried over to the network's inputs."""
        points, weights, owners = reads.pruned()
        return Reads(
            self.features(self.features.entries(points)), weights * self.size(points), owners
        )

    def operator(
        self, x: Tensor, drift: Tensor, diffusion: Tensor, decay: Tensor, mass: Tensor
    ) -> Operator:
        """𝓛V - decay·V - mass·ρ at x, over `size`, carried over to the network's inputs."""
        features = self.features
        if envelope := self.envelope:
            first, second = envelope.along(x, diffusion)
            decay = decay - (drift * envelope.slopes(x)).sum(-1) - second.sum(-1) / 2
            drift, mass = drift + noise(diffusion, first), mass / envelope(x)
        if chart := features.chart:
            diffusion, bends = chart.noise(x, diffusion)
            x, drift = chart(x), chart.slopes(x) * drift[:, chart.source] + bends.sum(-1) / 2
        normals, slope, bend = features.wall_derivatives(x)
        drift, tangents = drift / features.length, normals * slope[:, :, None]
        if diffusion.ndim == 2:
            state = (diffusion / features.length).square()
            mixed, curving = normals * state[:, None], features.depth_curvatures(x, None)
            curving = curving * state[:, :, None]
        else:
            columns = diffusion / features.length[:, None]
            state = columns @ columns.mT
            mixed, curving = normals @ state, features.depth_curvatures(x, columns.mT)
        deepening = (normals * drift[:, None]).sum(-1) + curving.sum(1) / 2
        by_wall = slope * deepening + bend * (mixed * normals).sum(-1) / 2
        mixed = nn.functional.pad(mixed * slope[:, :, None], (0, 1))
        return Operator(
            features(x),
            torch.cat([nn.functional.pad(drift, (0, 1)), by_wall], dim=1),
            state,
            torch.cat([mixed, mixed[:, :, :-1] @ tangents.mT], dim=2),
            decay,
            mass * self.average_rate,
        )


class GradientNetwork(nn.Module):
    """G(x), the paper's separate network for ∇V."""

    scale: Tensor

    def __init__(self, features: Features, network: nn.Module, scale: float) -> None:
        super().__init__()
        self.features, self.network = features, network
        self.register_buffer("scale", torch.tensor(scale, dtype=torch.float64))

    def forward(self, x: Tensor) -> Tensor:
        features = self.features
        found = self.scale / features.length * self.network(features(features.entries(x)))
        return features.chart.pulled(found, x) if features.chart else found


class TiedGradient(nn.Module):
    """G = ∇V, with no weights of its own."""

    def __init__(self, value: Value) -> None:
        super().__init__()
        self._value = (value,)  # in a tuple, so that its weights are stored once

    def forward(self, x: Tensor) -> Tensor:
        return self._value[0].gradient(x)
