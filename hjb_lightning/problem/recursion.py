"""Coefficients that read V and ∇V, as with recursive utility.

Newton's method sees them through an ordinary equation. With H the Hamiltonian, c = ∂H/∂V and
q = ∂H/∂∇V through the coefficients alone, it has the drift b + q, the discount γ - c and the cost
f - cV - q·∇V. At the present V its residual is the true one, and so is its slope by V. The check's
paths follow it too, since an error in V spreads as that equation says.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from hjb_lightning.problem.equation import Equation, Reading
from hjb_lightning.problem.hamiltonian import hamiltonian_at
from hjb_lightning.sets.extent import extent

LEVELS = torch.logspace(-60, 60, 41, dtype=torch.float64)  # at which V's first guess is sought
ZOOMS = 2  # each looks at as many again, between the two around the root
FLOOR = 1e-3  # of V's scale: if f needs V to keep its sign, it reads nothing nearer to 0


class Linearised(Equation):
    """`plain` is the problem's own equation, which reads the same V."""

    def __init__(self, equation: Equation, reading: Reading, hessian: Any = None) -> None:
        vars(self).update(vars(equation.plain))
        self.reading, self._own, self._hessian = reading, equation.plain.reads(reading), hessian
        self.fixed_discount = None
        self._last: tuple[Tensor, ...] = ()

    @property
    def plain(self) -> Equation:
        return self._own

    def to(self, *arguments: Any, **options: Any) -> Equation:
        """Around the first guess, since V is of one dtype and device."""
        return guessed(self._own.to(*arguments, **options))

    def _slopes(self, x: Tensor, u: Tensor) -> tuple[Tensor, ...]:
        """V, ∇V, c and q."""
        if not (self._last and self._last[0] is x and self._last[1] is u):
            assert self.reading
            y, (value, gradient) = x.detach(), self.reading(x)
            second = (
                self._hessian(y)[2] if self._hessian and "diffusion" in self.recursive else None
            )
            with torch.enable_grad():
                read = value.clone().requires_grad_(), gradient.clone().requires_grad_()
                found = hamiltonian_at(
                    self._own.reads(lambda _: read), y, u.detach(), value, gradient, second
                )
                slopes = torch.autograd.grad(
                    found.sum() + 0 * read[0].sum(), read, materialize_grads=True
                )
            self._last = x, u, value, gradient, *(one.nan_to_num(0.0, 0.0, 0.0) for one in slopes)
        return self._last[2:]

    def drift(self, x: Tensor, u: Tensor) -> Tensor:
        drift = self._own.drift(x, u)
        return drift + self._slopes(x, u)[3] if self.reads_gradient else drift

    def discount(self, x: Tensor, u: Tensor) -> Tensor:
        return self._own.discount(x, u) - self._slopes(x, u)[2]

    def running_cost(self, x: Tensor, u: Tensor) -> Tensor:
        value, gradient, by_value, by_gradient = self._slopes(x, u)
        return self._own.running_cost(x, u) - by_value * value - (by_gradient * gradient).sum(-1)


def around(equation: Equation, value: Any) -> Equation:
    """The equation for Newton's method at this V, and at whatever that becomes in training."""
    if not equation.recursive:
        return equation
    side, last = equation.statement.side, list[Tensor]()
    sloped = equation.reads_gradient or "drift" in equation.recursive  # else c and q need no ∇V

    @torch.no_grad()
    def reading(x: Tensor) -> tuple[Tensor, Tensor]:
        if not (last and last[0] is x):  # each coefficient asks in turn
            found = value(x)
            if side:  # a step may overshoot
                found = side * (found / side).maximum(FLOOR * value.size(x))
            last[:] = x, found, value.gradient(x) if sloped else torch.zeros_like(x)
        return last[1], last[2]

    return Linearised(equation, reading, value.hessian)


def guessed(equation: Equation) -> Equation:
    """The same before there is any V, for probing."""
    return Linearised(equation, first_guess(equation)) if equation.recursive else equation


def with_level_guess(equation: Equation, x: Tensor) -> Equation:
    """With one V for all points, the median first guess at x. A scan cannot seek a root at each."""
    if not equation.reading:
        return equation
    level = equation.reading(x)[0].median()
    return equation.plain.reads(lambda y: (level.expand(len(y)), torch.zeros_like(y)))


def first_guess(equation: Equation) -> Reading:
    """The terminal cost, or else the value of staying at x for ever: a root of f - γV. ∇V is 0."""
    plain = equation.plain

    @torch.no_grad()
    def reading(x: Tensor) -> tuple[Tensor, Tensor]:
        if horizon := plain.extras.horizon:
            return plain.terminal_cost(plain.at_time(x, horizon)), torch.zeros_like(x)
        return staying(x, plain.statement.first_control), torch.zeros_like(x)

    @lru_cache(2)  # a search calls f at 170 levels
    def staying(x: Tensor, u: Tensor | None) -> Tensor:
        distinct, rows = x.unique(dim=0, return_inverse=True)
        if u is None:
            u = (shape := extent(plain.stated_controls, torch.float64)).center(shape.size)

        def balance(values: Tensor) -> Tensor:
            """For a row of them at each point."""
            y, flat = distinct.repeat_interleave(values.shape[1], 0), values.flatten()
            given, v = (
                plain.reads(lambda _: (flat, torch.zeros_like(y))),
                u.to(x).expand(len(y), -1),
            )
            return (given.running_cost(y, v) - given.discount(y, v) * flat).view_as(values)

        return _root(balance, distinct)[rows]

    return reading


def _root(balance: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Where the balance falls through 0, or else the first of 0, 1 and -1 where it is finite."""
    levels = torch.cat([-LEVELS.flip(0), LEVELS]).to(x).expand(len(x), -1)
    shares = torch.linspace(0, 1, len(LEVELS)).to(x)
    low = high = torch.full_like(x[:, :1], torch.nan)
    for _ in range(1 + ZOOMS):
        found = balance(levels)
        falls = (found[:, :-1] > 0) & (found[:, 1:] <= 0)
        first, seen = falls.byte().argmax(-1, keepdim=True), falls.any(-1, keepdim=True)
        low = levels.gather(1, first).where(seen, low)
        high = levels.gather(1, first + 1).where(seen, high)
        levels = (low * (high / low).relu() ** shares).nan_to_num(1.0)
        levels[:, -1:] = high.nan_to_num(1.0)  # exactly, or rounding could lose a root right there
    plain = x.new_tensor([0, 1, -1]).expand(len(x), -1)
    usable = balance(plain - 1e-9 * (plain == 0)).isfinite() & balance(plain + 1e-9).isfinite()
    root = (low + high)[:, 0] / 2
    return root.where(~root.isnan(), plain[0, usable.byte().argmax(-1)])


def kept_side(equation: Equation, x: Tensor, u: Tensor, scale: float) -> float:
    """V's scale with the sign that V must keep for the coefficients to be defined, or else 0."""
    value, gradient = first_guess(equation)(x)
    mirrored = equation.plain.reads(lambda _: (-value, gradient))
    if hamiltonian_at(mirrored, x, u, value, gradient, torch.ones_like(x)).isfinite().any():
        return 0.0
    return scale * value.median().sign().item()
