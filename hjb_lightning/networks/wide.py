"""One wide layer of sigmoids, made for least squares: most of it is linear in the weights."""

import math
from enum import IntEnum
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor, nn

from hjb_lightning.networks import units
from hjb_lightning.networks.modulation import Modulated
from hjb_lightning.support.waits import sent

FULL_QUADRATIC_UP_TO = 128  # dimensions; beyond, its d²/2 weights would outgrow all the rest


class Family(IntEnum):
    """The kinds of weight."""

    PLACES = 0  # of the learning units
    OUTPUTS = 1  # of the learning units
    BY_STATE = 2  # the outputs of the ladders
    BY_WALL = 3
    PRODUCTS = 4  # of two different coordinates
    SQUARES = 5
    LINEAR = 6
    PLACED = 7  # the outputs of the spare units that are in use


class Sweep(NamedTuple):
    value: Tensor  # (batch,)
    gradient: Tensor  # by the inputs
    bends: Tensor  # each unit's second derivative
    inputs: Tensor


class Operator(NamedTuple):
    """A linear operator at each point, ½ tr(A Hess) + velocity·∇ - decay, on the network's inputs.

    A is the inputs' covariance. The constant input has none.
    """

    inputs: Tensor  # (batch, inputs)
    velocity: Tensor  # (batch, inputs)
    state_covariance: Tensor  # (batch, d) for a diagonal, or (batch, d, d)
    wall_covariance: Tensor  # of each wall's input with every input, (batch, walls, inputs)
    decay: Tensor  # (batch,)
    mass: Tensor  # the factor of the weight `average`, which is subtracted if there is one

    def scaled(self, factors: Tensor) -> "Operator":
        parts = (part * factors.view(-1, *[1] * (part.ndim - 1)) for part in self[1:])
        return Operator(self.inputs, *parts)

    def plus(self, other: "Operator") -> "Operator":
        """At the same points."""
        return Operator(self.inputs, *map(torch.add, self[1:], other[1:]))


class WideLayer(nn.Module):
    """Units that learn where they stand, and a ladder of fixed ones along each input.

    Only the first `share` of the learning units is computed. Training raises it as it goes, and
    the others have no output until then. Spare fixed units follow the ladders, and training may
    put them where the error is. Their size is 0 until then.
    """

    fixed: Tensor
    sizes: Tensor

    def __init__(
        self,
        dim: int,
        inputs: int,
        learning: int,
        rungs: int,
        unplaced: int = 0,
        spares: int = 0,
        flags: int = 0,
    ) -> None:
        super().__init__()
        self.dim, self.share = dim, 1.0
        self.ridges = 0  # how many inputs show the way in which V bends. See `Scales.guides`
        self.freedom = dim  # the dimensions that the inputs span, which are fewer with a chart
        self.rungs = units.ladders(dim, inputs - unplaced, rungs, flags)
        self.hidden = nn.Parameter(torch.zeros(learning, inputs))
        self.register_buffer("fixed", torch.zeros(len(self.rungs) + spares, inputs))
        self.register_buffer("sizes", torch.zeros(len(self.fixed)))
        self.standing = len(self.rungs)  # how many fixed units are in use

    def _load_from_state_dict(self, *arguments: Any) -> None:
        super()._load_from_state_dict(*arguments)
        self.standing = len(self.rungs) + int(self.sizes[len(self.rungs) :].count_nonzero())

    @torch.no_grad()
    def place(self, weights: Tensor, sizes: Tensor) -> None:
        """Take so many more spare units into use."""
        taken = slice(self.standing, self.standing + len(weights))
        self.fixed[taken], self.sizes[taken], self.standing = weights, sizes, taken.stop

    @torch.no_grad()
    def spread_over(self, y: Tensor, generator: Generator) -> None:
        """Place the units among these inputs, which are typical of the domain."""
        picked = y[torch.randint(len(y), (len(self.hidden),), generator=generator)]
        self.hidden.copy_(units.through_points(picked, self.dim, generator))
        weights, sizes = units.along_inputs(self.rungs, y, self.dim)
        self.standing = 0
        self.place(weights, sizes)

    @property
    def learning(self) -> int:
        """How many learning units are in use."""
        return math.ceil(self.share * len(self.hidden))

    @property
    def placed(self) -> int:
        """How many spare units are in use."""
        return self.standing - len(self.rungs)

    def weights(self) -> Tensor:
        return torch.cat([self.hidden[: self.learning], self.fixed[: self.standing]])


class WideNetwork(WideLayer):
    """Σ aₖ sigmoid(wₖ·y) + ½ zᵀQz + l·y, with its derivatives by y and by the weights."""

    def __init__(
        self, dim: int, inputs: int, learning: int, rungs: int, spares: int = 0, flags: int = 0
    ) -> None:
        super().__init__(dim, inputs, learning, rungs, spares=spares, flags=flags)
        pairs = dim * (dim + 1) // 2 if dim <= FULL_QUADRATIC_UP_TO else dim
        self.hidden_output = nn.Parameter(torch.zeros(learning))
        self.fixed_output = nn.Parameter(torch.zeros(len(self.fixed)))
        self.quadratic = nn.Parameter(torch.zeros(pairs))
        self.linear = nn.Parameter(torch.zeros(inputs))
        self.modulated: Modulated | None = None

    def _pairs(self, device: str | None = None) -> Tensor:
        if self.dim > FULL_QUADRATIC_UP_TO:
            return torch.arange(self.dim, device=device or self.linear.device).expand(2, -1)
        return torch.triu_indices(self.dim, self.dim, device=device or self.linear.device)

    def _squares(self) -> Tensor:
        """Whether each pair is of one coordinate, on the CPU."""
        return torch.eq(*self._pairs("cpu"))

    def _form(self) -> Tensor:
        """Q. Its diagonal is twice the stored weights."""
        upper = self.linear.new_zeros(self.dim, self.dim)
        upper = upper.index_put(tuple(self._pairs()), self.quadratic)
        return upper + upper.T

    def couplings(self) -> Tensor:
        """Q without its diagonal."""
        return self._form().fill_diagonal_(0)

    def _outputs(self) -> Tensor:
        return torch.cat([self.hidden_output[: self.learning], self.fixed_output[: self.standing]])

    def _polynomial(self, y: Tensor, slope: Tensor) -> Tensor:
        return (slope * y[:, : self.dim]).sum(-1) / 2 + (y * self.linear).sum(-1)

    def forward(self, y: Tensor) -> Tensor:
        layer = torch.sigmoid(y @ self.weights().T) @ self._outputs()[:, None]
        value = layer + self._polynomial(y, y[:, : self.dim] @ self._form())[:, None]
        return value + self.modulated.value_and_gradient(y)[0][:, None] if self.modulated else value

    def input_gradient(self, y: Tensor) -> Tensor:
        weights = self.weights()
        steps = torch.sigmoid(y @ weights.T)
        gradient = self._gradient(weights, _slopes(steps), y[:, : self.dim] @ self._form())
        return gradient + self.modulated.value_and_gradient(y)[1] if self.modulated else gradient

    def _gradient(self, weights: Tensor, slopes: Tensor, form_slope: Tensor) -> Tensor:
        padded = nn.functional.pad(form_slope, (0, len(self.linear) - self.dim))
        scaled = (self._outputs() * weights.T).contiguous()  # so thin a product is faster this way
        return nn.functional.linear(slopes, scaled) + self.linear + padded

    def sweep(self, y: Tensor) -> Sweep:
        weights, form_slope = self.weights(), y[:, : self.dim] @ self._form()
        steps = torch.sigmoid(y @ weights.T)
        slopes = _slopes(steps)
        value = steps @ self._outputs() + self._polynomial(y, form_slope)
        gradient = self._gradient(weights, slopes, form_slope)
        if self.modulated:
            more, steeper = self.modulated.value_and_gradient(y)
            value, gradient = value + more, gradient + steeper
        return Sweep(value, gradient, _bends(steps, slopes), y)

    def curvatures(self, sweep: Sweep, directions: Tensor | None, others: Tensor) -> Tensor:
        """The second derivative along m directions, as for `GatedNetwork.curvatures`."""
        form = self._form().diagonal() if directions is None else self._form()
        given = sweep.bends, self.weights(), self._outputs(), form
        curvature = curvatures_of_units(*given, directions, others)
        if self.modulated:
            curvature = curvature + self.modulated.curvatures(sweep.inputs, directions, self.dim)
        return curvature

    def in_use(self) -> list[Tensor]:
        """Views of the weights that a step moves, in the order of the Jacobian's columns."""
        return [
            self.hidden.detach()[: self.learning],
            self.hidden_output.detach()[: self.learning],
            self.fixed_output.detach()[: self.standing],
            self.quadratic.detach(),
            self.linear.detach(),
            *([self.modulated.weights.detach()] if self.modulated else []),
            *([self.average.detach()] if hasattr(self, "average") else []),  # type: ignore[operator]
        ]

    def families(self, device: str | None = None) -> Tensor:
        """The `Family` of each weight in use."""
        hidden, outputs, _, _, *linear = self.in_use()
        counts = [hidden.numel(), len(outputs)]
        ladders = [
            Family.BY_WALL if rung.input > self.dim else Family.BY_STATE for rung in self.rungs
        ] + [Family.PLACED] * self.placed
        return torch.cat(
            [
                torch.tensor([Family.PLACES, Family.OUTPUTS]).repeat_interleave(
                    torch.tensor(counts)
                ),
                torch.tensor(ladders),
                torch.where(self._squares(), Family.SQUARES, Family.PRODUCTS),
                torch.full((sum(map(len, linear)),), Family.LINEAR),
            ]
        ).to(device or hidden.device, non_blocking=True)

    @torch.no_grad()
    def aim(self, first: int) -> None:
        """Turn every other unit from this one on toward the directions in which V bends most.

        In many dimensions a random unit is all but orthogonal to them, and finds them slowly.
        """
        old = self.hidden[first : self.learning : 2, : self.dim]
        values, vectors = torch.linalg.eigh(self.couplings())
        new = (old @ vectors * (values / values.abs().max()) ** 2) @ vectors.T
        new = new * old.norm(dim=1, keepdim=True) / new.norm(dim=1, keepdim=True)
        if self.dim > 3 and new.isfinite().all():  # in fewer, random units cover every direction
            old.copy_(new)

    def learning_part(self, operator: Operator) -> Tensor:
        """The operator applied to the learning units' sum, the one part that is not linear."""
        hidden, outputs, *_ = self.in_use()
        return applied_to_units(operator, hidden, self.dim)[0] @ outputs

    def learning_values(self, y: Tensor) -> Tensor:
        """That sum itself."""
        hidden, outputs, *_ = self.in_use()
        return torch.sigmoid(y @ hidden.T) @ outputs

    @torch.no_grad()
    def jacobian_of_values(self, y: Tensor, products: bool = True) -> Tensor:
        """As `jacobian`, for the network itself."""
        dim, learning, zero = self.dim, self.learning, torch.zeros_like(y)
        steps = (y @ self.weights().to(y).T).sigmoid_()
        by_hidden = _outer(_slopes(steps[:, :learning]) * self.hidden_output[:learning].to(y), y)
        first, second = self._pairs() if products else [torch.arange(dim, device=y.device)] * 2
        given = y, zero, zero[:, :dim], zero[:, 0] - 1
        more = [self.modulated.jacobian(*given)] if self.modulated else []
        more += [zero[:, :1]] if hasattr(self, "average") else []
        return torch.cat([by_hidden, steps, y[:, first] * y[:, second], y, *more], dim=1)

    def on_units(self, operator: Operator, weights: Tensor) -> Tensor:
        """The operator applied to any units, (batch, units)."""
        return applied_to_units(operator, weights, self.dim)[0]

    @torch.no_grad()
    def jacobian(self, operator: Operator, products: bool = True) -> Tensor:
        """Of the operator applied to this network, by the weights in use, in its dtype.

        Without `products`, that family has no columns.
        """
        y, velocity, state, walls, decay, mass = operator
        dim, learning = self.dim, self.learning
        weights = self.weights().to(y)
        hidden, outputs = weights[:learning], self.hidden_output[:learning].to(y)
        by_output, *pieces = applied_to_units(operator, weights, self.dim)
        slopes, bends, speed, variance = (piece[:, :learning] for piece in pieces)

        # A unit's weights w enter through w·y, w·velocity and wᵀAw.
        by_argument = bends * speed + slopes * ((1 - 6 * slopes) * variance - decay[:, None])
        bends = (outputs * bends)[:, :, None]
        factors = torch.stack([outputs * by_argument, outputs * slopes], dim=-1)
        by_hidden = torch.cat([factors, bends * hidden[:, dim + 1 :]], dim=-1) @ torch.cat(
            [y[:, None], velocity[:, None], walls], dim=1
        )
        by_state = hidden[:, :dim]
        spread = state[:, None] * by_state if state.ndim == 2 else by_state @ state
        by_hidden[:, :, :dim].addcmul_(bends, spread)
        by_hidden[:, :, dim + 1 :].addcmul_(bends, (walls[:, :, :dim] @ by_state.T).mT)

        first, second = (
            self._pairs() if products else torch.arange(dim, device=y.device).expand(2, -1)
        )
        z, pull = y.T[:dim].contiguous(), (velocity - decay[:, None] * y / 2).T[:dim].contiguous()
        by_pair = (z[first] * pull[second]).addcmul_(z[second], pull[first]).T
        if state.ndim == 2 and not products:
            by_pair += state
        elif state.ndim == 2:
            by_pair[:, sent(self._squares().nonzero()[:, 0], first)] += state
        else:
            by_pair += state[:, first, second]
        by_linear = velocity - decay[:, None] * y
        more = [self.modulated.jacobian(y, velocity, state, decay)] if self.modulated else []
        more += [-mass[:, None]] if hasattr(self, "average") else []
        return torch.cat([by_hidden.flatten(1), by_output, by_pair, by_linear, *more], dim=1)


def applied_to_units(operator: Operator, weights: Tensor, dim: int) -> tuple[Tensor, ...]:
    """The operator applied to each unit, and the pieces of that, each (batch, units)."""
    y, velocity, state, walls, decay, _ = operator
    by_state, by_wall = weights[:, :dim], weights[:, dim + 1 :]
    once = torch.cat([2 * by_state, weights[:, dim:]], dim=1)
    squares = by_state.square() if state.ndim == 2 else _outer(by_state, by_state)
    variance = torch.cat([state.flatten(1), walls.flatten(1)], dim=1) @ (
        torch.cat([squares, _outer(by_wall, once)], dim=1).T / 2
    )
    speed, steps = velocity @ weights.T, (y @ weights.T).sigmoid_()
    slopes = _slopes(steps)
    bends = _bends(steps, slopes)
    applied = (slopes * speed).addcmul_(bends, variance).addcmul_(steps, decay[:, None], value=-1)
    return applied, slopes, bends, speed, variance


def curvatures_of_units(
    bends: Tensor,
    weights: Tensor,
    outputs: Tensor,
    form: Tensor,
    directions: Tensor | None,
    others: Tensor,
) -> Tensor:
    """Second derivatives of the units' sum plus a quadratic form, (batch, m).

    With no directions they are along the axes, and `form` is the form's diagonal. `others` are the
    matching moves of the walls' inputs, (batch, m, walls).
    """
    dim = form.shape[-1]
    by_state, by_wall = weights[:, :dim], weights[:, dim + 1 :]

    def block(left: Tensor, right: Tensor) -> Tensor:
        outer = (outputs[:, None] * left)[:, :, None] * right[:, None]
        return (bends @ outer.flatten(1)).unflatten(1, outer.shape[1:])

    if directions is None:
        curvature = bends @ (outputs[:, None] * by_state.square()) + form
    else:
        curvature = (directions @ (block(by_state, by_state) + form) * directions).sum(-1)
    if by_wall.shape[1]:
        mixed = block(by_state, by_wall)
        mixed = mixed if directions is None else directions @ mixed
        mixed = 2 * mixed + others @ block(by_wall, by_wall)
        curvature = curvature + (mixed * others).sum(-1)
    return curvature


def _slopes(steps: Tensor) -> Tensor:
    return torch.addcmul(steps, steps, steps, value=-1)


def _bends(steps: Tensor, slopes: Tensor) -> Tensor:
    return torch.addcmul(slopes, slopes, steps, value=-2)


def _outer(left: Tensor, right: Tensor) -> Tensor:
    return (left[:, :, None] * right[:, None]).flatten(1)
