"""V's size depends on the controls in use, and their size on V's slope, so the two take turns."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.hamiltonian import (
    hamiltonian_at,
    is_steered,
    made_up_terms,
    with_fixed_reading,
)
from hjb_lightning.problem.scales import crossing_rate
from hjb_lightning.problem.walls import Exit
from hjb_lightning.sets.extent import FAR, extent, typical_controls

TURNS = 5  # after the first
SHARPEST = 500.0  # the actor's output may range over this many times the control set
SPARING = 3.0  # the most that a state's growth may exceed the usual share that is taken of it
RUNAWAY = 10.0  # an excess of both V's size and the rate that random controls cannot explain


class Turn(NamedTuple):
    """The controls' size for a given size of V, and the rate and the size of V that follow."""

    size: Tensor
    wanted: Tensor  # the size, if the control set did not limit it
    u: Tensor
    rate: float
    value: float


@dataclass
class Sizing:
    """All that is known before the turns. Tensors but for x have one entry for each axis."""

    equation: Equation
    x: Tensor  # typical points, at the center of each geometric axis
    length: Tensor
    geometric: Tensor  # whether V grows by a factor along the axis
    unit: Tensor  # the distance over which V changes by its size
    power: Tensor  # of the state that V is known to be, or 0
    offset: float  # V's
    level: float  # f's, if it only shifts V
    from_ends: float  # the size that V gets from walls, stopping and interventions
    unseen: float  # the least that f's size is, for sources that the points miss
    generator: Generator

    def __post_init__(self) -> None:
        self.shape = extent(self.equation.controls, self.x.dtype)
        self._guessed: tuple[Tensor, float] | None = None

    def settled(self) -> Turn:
        equation, x, found = self.equation, self.x, self._turns(math.inf)
        hurries = equation.has(Exit) and not self._earns(found.u)
        if not (hurries or self.geometric.any()):
            # Using up the state fast, as by consuming, shortens no path here, or gains nothing by
            # that. Then V is larger, and u smaller, than the control's own speed suggests.
            still = self._idle(found.size)
            motion = equation.drift(x, still), equation.diffusion(x, still)
            rates = crossing_rate(*motion, self.length, equation.discount(x, still))
            slow = self._turns(rates.nanmean().item() or math.inf)
            found = slow if (slow.size / found.size).log().mean() < -0.5 else found
        if ((steady := self._steadying(found.size)) > SPARING * found.size).any():
            u = self._typical(size := found.size.maximum(steady))
            found = Turn(size, size.fmax(found.wanted), u, *self._rate_and_value(u, math.inf))
        self._guess(found.size)  # for these controls, and not the last that were tried
        return found

    def _steadying(self, size: Tensor) -> Tensor:
        """For each control that is an amount of a state, the share that takes all of its growth.

        The turns leave that growth out, so they would starve an economy whose capital is scarce.
        """
        equation, amounts = self.equation, self.equation.coordinates.amounts
        if not len(amounts) or equation.recursive or equation.extras.horizon:
            return 0 * size
        x, idle = self.x[:1].expand(len(size) + 1, -1), self._idle(size)[0]
        moves = torch.cat([0 * size[None], (self.shape.inward * size).diag()])
        growth, *others = equation.drift(x, equation.controls.project(idle + moves))
        taken = ((growth - torch.stack(others)) * amounts.T.to(x)).sum(-1)
        return (size * (growth @ amounts.to(x)) / taken).where(taken > 0, 0.0)

    def _earns(self, u: Tensor) -> bool:
        """Whether going on under these controls is mostly better than the usual exit."""
        equation, x = self.equation, self.x
        if equation.extras.horizon or not equation.controlled:
            return False
        source = equation.running_cost(x, u) - equation.discount(x, u) * self.offset
        return bool((source < 0).double().mean() > 0.9)

    def _turns(self, fastest: float) -> Turn:
        """Paths forget their start at the rate `fastest` at most."""
        first = self.shape.size
        value = self.from_ends or self._rate_and_value(self._typical(first), fastest)[1]
        last = self._turn(first, value, fastest)
        for _ in range(TURNS):
            earlier, value = value, last.value
            last = self._turn(last.size, value, fastest)
            last = last._replace(value=_unswung(earlier, value, last.value))
        if not (self.geometric.any() and self.equation.controlled):
            return last
        # There speed shortens no path, so the two may inflate each other without end. The cost of
        # doing nothing then gives V's size.
        calm = self._turn(first, self._rate_and_value(self._idle(first), fastest)[1], fastest)
        inflated = last.rate > RUNAWAY * calm.rate and last.value > RUNAWAY * calm.value
        return calm if inflated else last

    def _turn(self, size: Tensor, value: float, fastest: float) -> Turn:
        start = self.shape.center(size / 1e3)
        moved, wanted = self._best_responses(start, self._guess(size) or value)
        size = torch.where(moved.isfinite(), moved, size)
        u, known = self._typical(size), self._guess(size)
        rate, value = self._rate_and_value(u, fastest)
        return Turn(size, wanted, u, rate, known or value)

    def _typical(self, size: Tensor) -> Tensor:
        x = self.x
        return typical_controls(self.equation.controls, len(x), x.dtype, self.generator, size)

    def _idle(self, size: Tensor) -> Tensor:
        return self.equation.controls.project(self.shape.center(size / 1e3).expand(len(self.x), -1))

    def _guess(self, size: Tensor) -> float:
        """The size of V's first guess, which f must be read at. It is 0 if there is none."""
        equation = self.equation
        if not equation.reading or equation.extras.horizon:
            return 0.0
        if not (self._guessed and self._guessed[0] is size):
            first = equation.controls.project(self.shape.center(size)[None])[0]
            equation.statement.first_control = first
            self._guessed = size, equation.reading(self.x)[0].abs().median().item()
        return self._guessed[1]

    def _rate_and_value(self, u: Tensor, fastest: float) -> tuple[float, float]:
        """V is about f over the rate at which paths forget their start."""
        equation, x, length, geometric = self.equation, self.x, self.length, self.geometric
        discount = equation.discount(x, u)
        drift, diffusion = equation.drift(x, u), equation.diffusion(x, u)
        rate = forgetting = crossing_rate(drift, diffusion, length, discount).nanmean().item()
        rate += torch.as_tensor(equation.killing_rate(x, u) - discount).mean().item()
        if geometric.any() and (equation.extras.horizon or torch.as_tensor(discount).any()):
            others = length.where(~geometric, torch.inf)
            forgetting = crossing_rate(drift, diffusion, others, discount).nanmean().item()
        source = equation.running_cost(x, u).double() - (self.level or discount * self.offset)
        for term in equation.terms:
            moves = term.moves(equation, x)(u)
            apart = ((moves.points - x[:, None]) / length)[:, :, : equation.states]
            apart = (apart * ~geometric[: equation.states]).square().sum(-1).clamp(max=1)
            forgetting += (moves.rates * apart).sum(-1).mean().item()
            # What the control earns alike everywhere says nothing of V's slope, which sizes u.
            if not is_steered(equation, term):
                source = source + (moves.rates * (moves.costs - self.offset * moves.ends)).sum(-1)
        source, forgetting = source.abs(), min(forgetting, fastest)
        if equation.statement.average:  # a constant cost goes into the average, not into V
            source = (source - source.nanmedian()).abs() + source.nanmedian() / 100
        typical = max(source.nanquantile(0.75).item() or source.nanmean().item(), self.unseen)
        value = max(self.from_ends, typical / forgetting if forgetting > 0 else 0.0)
        return rate, value or abs(self.offset) or 1.0

    def _best_responses(self, start: Tensor, value: float) -> tuple[Tensor, Tensor]:
        """Minimise the Hamiltonian along each control axis, for a made-up convex V of this size.

        Its slopes are random, but for those of a known `power`. Returns, for each axis, the typical
        move, and the move wanted if the set did not stop it. Both are NaN if none is best.
        """
        equation, generator, length, power = self.equation, self.generator, self.unit, self.power
        if not equation.controlled:
            return start * torch.nan, start * torch.nan
        dim, axes = len(length), len(start)
        repeats = max(4, 1024 // axes)
        x = self.x[torch.randint(len(self.x), (axes * repeats,), generator=generator)]
        slope = value / length * torch.randn(x.shape, generator=generator, dtype=x.dtype) / dim**0.5
        slope = slope.where(power == 0, value * power * slope.sign())
        direction = torch.eye(axes, dtype=x.dtype).repeat_interleave(repeats, 0)
        prices = (equation.coordinates.side != 0).to(x)  # V is convex in those themselves, too
        bend = value * (length**-2).maximum(power * (power + prices))
        rest = made_up_terms(equation, x, slope, bend)

        ours = axes - equation.statement.opposing
        aims = torch.where(torch.arange(axes) < ours, 1, -1)  # w raises H
        fixed = with_fixed_reading(equation, x)

        # A control that raises the discount ends costs sooner, but rewards too.
        steered = equation.fixed_discount is None and not equation.recursive
        usual = self.shape.center(self.shape.size).expand(len(self.x), -1)
        level = -value if steered and self._earns(usual) else value

        def at(u: Tensor) -> Tensor:
            return hamiltonian_at(fixed, x, u, x.new_tensor(level), slope, bend, rest(u))

        def point(distance: Tensor) -> Tensor:
            return torch.lerp(
                equation.controls.project(start + distance[:, None] * direction), start, 1e-3
            )

        def descent(distance: Tensor) -> Tensor:
            with torch.enable_grad():
                u = point(distance).requires_grad_()
                (gradient,) = torch.autograd.grad(at(u).sum(), u)
            return -(gradient * aims * direction).sum(-1)

        first = descent(x.new_zeros(len(x)))
        direction, first = direction * first.sign()[:, None], first.abs()
        low, high = x.new_full((len(x),), 1 / FAR), x.new_full((len(x),), FAR)
        for _ in range(11):
            middle = (low * high).sqrt()
            further = descent(middle) > 0
            low, high = torch.where(further, middle, low), torch.where(further, high, middle)
        moved = ((point(low) - start) * direction).sum(-1)
        last = descent(low).clamp(min=0)
        # Its size counts: where u's effect is not linear, H may bend down on the way to a bound.
        curvature = torch.maximum((first - last).abs(), first / SHARPEST) / moved
        found = (moved > 2 / FAR) & (moved < FAR / 1e3) & (first > 0) & curvature.isfinite()
        # A control that rests on its bound at most points shows its size at the others.
        rests = found & (low > FAR / 1e3) & (direction @ self.shape.inward < 0)
        shares = rests.view(axes, repeats).to(x).mean(-1).repeat_interleave(repeats)
        found &= ~(rests & (shares > 0.6) & (shares < 0.95))

        def typical(values: Tensor) -> Tensor:
            return (
                torch.where(found, values, torch.nan).view(axes, repeats).nanquantile(0.7, dim=-1)
            )

        return typical(moved), typical(first / curvature)


def _unswung(*three: float) -> float:
    """The last of three sizes of V in turn, or Aitken's limit if they swing widely.

    With the reward uᵃ, V ∝ uᵃ and u ∝ V^(1/(a - 1)), so the swings grow once a is over ½.
    """
    up, down = torch.tensor(three, dtype=torch.float64).log().diff().tolist()
    return three[0] * math.exp(up**2 / (up - down)) if up * down < -1 else three[2]
