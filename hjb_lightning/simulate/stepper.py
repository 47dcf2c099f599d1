"""One step of every path, and a few such steps compiled together."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from hjb_lightning.problem.dates import just_after
from hjb_lightning.problem.equation import Equation, noise
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.schedule import HAIR, PAST, is_on
from hjb_lightning.problem.walls import Confine
from hjb_lightning.simulate.leaps import Decide, Leaps, intervened, jumped
from hjb_lightning.simulate.reflection import Exits, Pushes, kept_inside, reflected
from hjb_lightning.simulate.scheme import Scheme
from hjb_lightning.simulate.wall_rules import Move

Policy = Callable[[Tensor], Tensor]
Rows = tuple[Tensor, ...]  # x, u, b, σ, h, σ ΔW, whether the path has stopped, and the `Move`
STRIDE = 5  # steps in one compiled call: each takes seconds to compile, and more gain little
LIKELIEST = 0.5  # the most chance of a jump in one step
MOST_VARIANTS = 1000  # torch's own limit of 8 would leave a process's fifth problem uncompiled


@dataclass
class Stepper:
    equation: Equation
    scales: Scales
    policy: Policy
    scheme: Scheme
    steps: int
    to_any_wall: bool
    ends: Policy | None
    decide: Decide | None = None

    def __call__(
        self, x: Tensor, stopped: Tensor, increments: Tensor, coin: Tensor
    ) -> tuple[Rows, Move, list[Pushes], list[Leaps]]:
        equation, scales, scheme = self.equation, self.scales, self.scheme
        reflects = not (self.to_any_wall or equation.statement.only_exits)
        x, leaps = intervened(equation, scales, self.decide, x) if self.decide else (x, [])
        u = self.policy(x)
        drift, diffusion = equation.drift(x, u), equation.diffusion(x, u)
        size = scheme.step_rule(equation, scales, x, drift, diffusion, self.steps)
        if terms := () if self.to_any_wall else equation.terms:
            rates = torch.stack([term.rate(equation, x, u) for term in terms])
            size = size.minimum(LIKELIEST / rates.sum(0))
        if horizon := equation.extras.horizon:  # a hair more, so that the last step arrives
            size = size.minimum(horizon * (1 + 1e-6) - (t := x[:, equation.states]))
            if self.decide:  # one may intervene at the last moment, so a step starts there
                left = horizon * (1 - HAIR / 2) - t
                size = size.minimum(left).where(left > horizon * HAIR / 4, size)
        if len(scales.dates):
            size, crossing = _until_date(equation, scales, x, size)
        halting = self.ends(x) if self.ends else None
        size = size if halting is None else size * ~halting
        if reflects and equation.controlled and equation.has(Confine):
            u = kept_inside(equation, scales, x, u, drift, diffusion, size)
            drift, diffusion = equation.drift(x, u), equation.diffusion(x, u)
        column = size.unsqueeze(1)
        shock = noise(diffusion, increments) * column.sqrt()
        domain = Exits(equation) if reflects else equation.domain
        push, shake = _damped(scales, size, drift * column, shock)
        move = scheme.exit_rule(domain, x, push, shake, coin)
        pushes: list[Pushes] = []
        if reflects:
            if self.decide:
                met = ~equation.domain.contains(equation.domain.wrapped(move.end))
                move = self._held_at_wall(self.decide, move, met, pushes=False)
            move, pushes = reflected(
                equation, scales, x, move._replace(exited=move.exited | stopped)
            )
        move = move._replace(end=equation.domain.wrapped(move.end))
        if len(scales.dates):
            crossing = crossing if halting is None else crossing & ~halting
            after = just_after(equation, x)[0].where(crossing[:, None], move.end)
            shares = move.time_share.where(~crossing, 1.0), move.noise_share * ~crossing
            move = Move(after, *shares, move.exited & (stopped | ~crossing))
        if self.decide:
            move = self._held_at_wall(self.decide, move, move.exited)
        if halting is not None:
            move = move._replace(exited=move.exited | halting)
        if terms:
            odds = rates * move.time_share * size * ~move.exited
            end, ended, jumps = jumped(equation, move.end, u, odds, coin)
            move, leaps = move._replace(end=end, exited=move.exited | ended), leaps + jumps
        return (x, u, drift, diffusion, size, shock, stopped, *move), move, pushes, leaps

    def _held_at_wall(self, decide: Decide, move: Move, met: Tensor, pushes: bool = True) -> Move:
        """A path that `met` a wall at which the rule intervenes waits there for the next step.

        At a reflecting wall `pushes` do not count, since the way back to it would then be free.
        """
        if not met.any():
            return move
        wall = self.equation.domain.snap_to_boundary(move.end)
        holds = [pushes or not one.reflects for one in self.equation.interventions]
        held = met & ~self.equation.is_over(wall) & met.new_tensor([*holds, False])[decide(wall)[0]]
        return move._replace(end=wall.where(held[:, None], move.end), exited=move.exited & ~held)


def _damped(scales: Scales, size: Tensor, *moves: Tensor) -> tuple[Tensor, ...]:
    """(I - hA)⁻¹ times each move, with A the drift's stiff part: a linearly implicit step."""
    if not (states := len(scales.stiff)):
        return moves
    matrices = torch.eye(states).to(size) - size[:, None, None] * scales.stiff.to(size)
    ahead = torch.stack(moves, dim=-1)
    solved, _ = torch.linalg.solve_ex(matrices, ahead[:, :states])
    return torch.cat([solved, ahead[:, states:]], dim=1).unbind(-1)


def _until_date(
    equation: Equation, scales: Scales, x: Tensor, size: Tensor
) -> tuple[Tensor, Tensor]:
    """Steps end on each date. One that starts on a date only crosses it, as the mask says."""
    t, horizon = x[:, equation.states], equation.extras.horizon or 0.0
    waits, crossing = scales.dates.to(t) - t[:, None], is_on(t, scales.dates, horizon)
    size = size.minimum(waits.where(waits > 0, torch.inf).amin(-1))
    return size.where(~crossing, PAST * horizon), crossing


def idling(x: Tensor, stopped: Tensor, move: Move) -> tuple[Tensor, Tensor]:
    """The next points of a batch that keeps its size: a path that has stopped waits inside."""
    stopped = stopped | move.exited
    return torch.where(stopped[:, None], x, move.end), stopped


def _stride(
    stepper: Stepper, x: Tensor, stopped: Tensor, increments: Tensor, coins: Tensor
) -> tuple[Tensor, Tensor, Rows]:
    pieces = []
    for step in range(len(coins)):
        rows, move, *_ = stepper(x, stopped, increments[step], coins[step])
        pieces.append(rows)
        x, stopped = idling(x, stopped, move)
    return x, stopped, tuple(map(torch.cat, zip(*pieces, strict=True)))


def stride(stepper: Stepper, *arguments: Tensor) -> tuple[Tensor, Tensor, Rows]:
    """`_stride`, compiled when it first meets a problem."""
    if os.environ.get("TORCH_COMPILE_DISABLE") == "1":  # torch's switch, which fullgraph refuses
        return _stride(stepper, *arguments)
    from torch._dynamo import config  # noqa: PLC2701 (no public name)
    from torch._dynamo.exc import TorchDynamoException  # noqa: PLC2701 (no public name)

    try:
        with config.patch(recompile_limit=MOST_VARIANTS):
            return _compiled()(stepper, *arguments)
    except TorchDynamoException as error:
        raise ValueError(
            f"The paths' steps cannot be compiled: {str(error).strip().splitlines()[0]}. That "
            "needs a C++ compiler, and coefficients in plain torch that do not branch on values. "
            "Leave compiled out, or set TORCH_COMPILE_DISABLE=1 in the environment."
        ) from error


@cache
def _compiled() -> Callable[..., tuple[Tensor, Tensor, Rows]]:
    return torch.compile(_stride, fullgraph=True, dynamic=False)
