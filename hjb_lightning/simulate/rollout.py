"""The one loop that integrates paths under a policy."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.scales import Scales
from hjb_lightning.simulate.leaps import LAST_JUMP, Decide, Leaps
from hjb_lightning.simulate.reflection import Pushes
from hjb_lightning.simulate.scheme import Draw, Scheme
from hjb_lightning.simulate.stepper import STRIDE, Policy, Rows, Stepper, idling, stride
from hjb_lightning.simulate.wall_rules import Move
from hjb_lightning.support.deterministic import running_sum


@dataclass
class Paths:
    """Every step that was taken, as one flat batch, and where each path ended."""

    shape: tuple[int, int]  # (steps, paths)
    # One row for each path.
    end: Tensor
    end_time: Tensor
    exited: Tensor
    # One row for each step. The first `paths` rows are the starts.
    slot: Tensor  # step · paths + path
    x: Tensor
    u: Tensor
    drift: Tensor
    diffusion: Tensor
    time: Tensor  # at the step's beginning
    duration: Tensor  # 0 once a path has exited
    shock: Tensor  # σ ΔW
    running: Tensor  # false once a path has exited
    # The factor exp(-∫γ dt): at each step's beginning, and at each path's end.
    discount: Tensor = field(init=False)
    end_discount: Tensor = field(init=False)
    pushes: Pushes | None = field(init=False, default=None)
    leaps: Leaps | None = field(init=False, default=None)

    @property
    def at_wall(self) -> Tensor:
        """Whether each path has ended, and not by a jump, whose cost has settled all."""
        if not self.leaps:
            return self.exited
        thrown = self.leaps.slot[self.leaps.kind == LAST_JUMP] % self.shape[1]
        return self.exited.index_fill(0, thrown, False)

    def by_step(self, values: Tensor) -> Tensor:
        """Lay out one number for each row as (steps, paths), with 0 where no step was taken."""
        return _by_step(self.shape, self.slot, values)

    def total(self, values: Tensor) -> Tensor:
        """The sum along each path, (paths,)."""
        return self.by_step(values).sum(0)

    def running_cost(self, equation: Equation) -> Tensor:
        """Σ e^(-γtₙ) f(Xₙ, uₙ) hₙ, and the costs of pushing, events and leaps, (paths,)."""
        costs = self.duration * equation.running_cost(self.x, self.u)
        if equation.statement.events:  # a path that stops on the date does not cross it
            costs = costs + equation.after_events(self.x)[1] * (self.duration > 0)
        total = self.total(self.discount * costs)
        if self.leaps:
            total = total + self.at_slots(self.leaps.slot, self.leaps.cost).sum(0)
        return total + self.pushed(self.pushes.cost).sum(0) if self.pushes else total

    def martingale(self, gradient: Callable[[Tensor], Tensor]) -> Tensor:
        """Σ e^(-γtₙ) G(Xₙ)ᵀσ ΔWₙ, (paths,)."""
        # Pieces of a few thousand rows keep the activations in cache.
        slopes = torch.cat([gradient(piece) for piece in self.x.split(2048)])
        return self.total(self.discount * (slopes * self.shock).sum(-1))

    def pushed(self, values: Tensor) -> Tensor:
        """A number for each push, times its amount and discount, laid out as (steps, paths)."""
        assert self.pushes
        return self.at_slots(self.pushes.slot, self.pushes.amount * values)

    def at_slots(self, slot: Tensor, values: Tensor) -> Tensor:
        """Numbers that belong to some steps, discounted and summed as (steps, paths)."""
        discounts = self.by_step(self.discount).flatten()
        added = discounts[slot] * values
        return torch.zeros_like(discounts).index_add(0, slot, added).view(self.shape)


def rollout(
    equation: Equation,
    scales: Scales,
    policy: Policy,
    scheme: Scheme,
    draw: Draw,
    to_any_wall: bool = False,
    ends: Policy | None = None,
    decide: Decide | None = None,
) -> Paths:
    """Xₙ₊₁ = Xₙ + b h + σ ξ √h, until the path exits or has taken all its steps.

    With `to_any_wall`, every wall ends a path. So does any point at which `ends` holds. `decide`
    says how to intervene before each step.
    """
    steps, paths = draw.coins.shape
    stepper = Stepper(equation, scales, policy, scheme, steps, to_any_wall, ends, decide)
    pieces, pushes, leaps = (_in_strides if scheme.compiled else _step_by_step)(stepper, draw)
    taken = _gathered((steps, paths), *map(torch.cat, zip(*pieces, strict=True)))
    taken.discount, taken.end_discount = _discounts(equation, taken)
    if pushes and len((joined := Pushes(*map(torch.cat, zip(*pushes, strict=True)))).slot):
        taken.pushes = joined
    if leaps:
        taken.leaps = Leaps(*map(torch.cat, zip(*leaps, strict=True)))
    return taken


def _step_by_step(stepper: Stepper, draw: Draw) -> tuple[list[Rows], list[Pushes], list[Leaps]]:
    x, paths = draw.starts, len(draw.starts)
    path = torch.arange(paths, device=x.device)
    stopped = torch.zeros_like(path, dtype=torch.bool)
    pieces, pushes, leaps = [], [], []
    # With small batches a step costs its count of operations, so all that can waits for the end.
    for step, (increments, coins) in enumerate(zip(draw.increments, draw.coins, strict=True)):
        rows, move, found, leapt = stepper(
            x, stopped, increments.index_select(0, path), coins.index_select(0, path)
        )
        pushes += [one._replace(slot=path[one.slot] + step * paths) for one in found]
        leaps += [one._replace(slot=path[one.slot] + step * paths) for one in leapt]
        pieces.append((path + step * paths, *rows))
        if not x.is_cpu:  # dropping rows would make the host wait for the device
            x, stopped = idling(x, stopped, move)
        elif not move.exited.any():
            x = move.end
        elif len(alive := (~move.exited).nonzero()[:, 0]):
            x, path, stopped = (part.index_select(0, alive) for part in (move.end, path, stopped))
        else:
            break
    return pieces, pushes, leaps


def _in_strides(stepper: Stepper, draw: Draw) -> tuple[list[Rows], list[Pushes], list[Leaps]]:
    # If the first stride's x had no gradient, it would be compiled apart.
    x = draw.starts.clone().requires_grad_(torch.is_grad_enabled())
    stopped, pieces = torch.zeros(len(x), dtype=torch.bool, device=x.device), []
    slots = torch.arange(draw.coins.numel(), device=x.device).split(STRIDE * len(x))
    for slot, *randomness in zip(
        slots, draw.increments.split(STRIDE), draw.coins.split(STRIDE), strict=True
    ):
        x, stopped, rows = stride(stepper, x, stopped, *randomness)
        pieces.append((slot, *rows))
        if x.is_cpu and stopped.all():
            break
    return pieces, [], []


def _gathered(shape: tuple[int, int], slot: Tensor, *rows: Tensor) -> Paths:
    x, u, drift, diffusion, size, shock, stopped, *rest = rows
    move, (steps, paths) = Move(*rest), shape
    duration = torch.where(stopped, 0.0, move.time_share * size)
    shock = torch.where(stopped, 0.0, move.noise_share)[:, None] * shock
    elapsed = running_sum(_by_step(shape, slot, duration))
    time = torch.cat([elapsed.new_zeros(paths), elapsed.flatten()]).index_select(0, slot)
    last = _by_step(shape, slot, torch.arange(len(slot), device=x.device) * ~stopped).amax(0)
    end, exited = (part.index_select(0, last) for part in (move.end, move.exited))
    along = x, u, drift, diffusion, time, duration, shock, ~stopped
    return Paths(shape, end, elapsed[steps - 1], exited, slot, *along)


def _by_step(shape: tuple[int, int], slot: Tensor, values: Tensor) -> Tensor:
    return values.new_zeros(shape[0] * shape[1]).index_copy(0, slot, values).view(shape)


def _discounts(equation: Equation, paths: Paths) -> tuple[Tensor, Tensor]:
    rate = equation.discount(paths.x, paths.u)
    if not isinstance(rate, Tensor):
        return torch.exp(-rate * paths.time), torch.exp(-rate * paths.end_time)
    each = paths.by_step(rate * paths.duration)
    so_far = running_sum(each)
    return torch.exp(each - so_far).flatten()[paths.slot], torch.exp(-so_far[-1])
