"""A control problem together with its exact answer, in a form that disguises can rewrite."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

import hjb_lightning as hjb
from benchmarks.entry import Truth
from benchmarks.fresh.shapes import Shape, Slanted

POINTS = 2000  # at which a solution is judged


class At(NamedTuple):
    """The time, the regime and the one parameter, each (batch,). A problem may ignore any."""

    t: Tensor
    regime: Tensor
    p: Tensor


OfState = Callable[[Tensor, At], Tensor]
OfControl = Callable[[Tensor, Tensor, At], Tensor]


class Move(NamedTuple):
    """A push along `way`; or, if it has a fixed cost, an impulse of z units, which leads `to`."""

    way: Callable[[Tensor], Tensor]
    to: Callable[[Tensor, Tensor], Tensor]
    price: float
    fixed: float

    def stated(self, sign: float) -> hjb.Push | hjb.Impulse:
        if not self.fixed:
            return hjb.Push(lambda x: self.way(x.double()), sign * self.price)
        return hjb.Impulse(
            hjb.Box([0], [torch.inf]),
            lambda x, z: self.to(x.double(), z.double()),
            lambda x, z: sign * (self.fixed + self.price * z[:, 0]),
        )


@dataclass(frozen=True)
class Known:
    """A minimisation, in float64. σ is (batch, d, d_w).

    The data at walls and at the horizon are not held: they are whatever V meets there.
    """

    domain: Shape
    region: Shape
    controls: Shape  # of no dimension if there is no control
    drift: OfControl
    diffusion: OfControl
    cost: OfControl
    value: OfState
    control: OfState
    discount: float | OfState = 0.0
    walls: str = "none"  # or exit, reflect, confine
    horizon: float | None = None
    average: float | None = None
    rates: Tensor | None = None
    parameter: tuple[float, float] | None = None
    stopping_cost: OfState | None = None
    choices: Tensor | None = None  # in place of all of `controls`
    move: Move | None = None
    # No disguise rewrites these three, so they are added last.
    jump: hjb.Jump | None = None
    recursion: OfControl | None = None  # a further cost, of x and V
    opponent: tuple[Tensor, float] | None = None  # adds w times the first to b, and pays for w²/2
    story: tuple[str, ...] = field(default=())

    @property
    def dim(self) -> int:
        return len(self.domain.low)

    def rate(self, x: Tensor, at: At) -> Tensor:
        """γ, (batch,)."""
        return self.discount(x, at) if callable(self.discount) else 0 * x[:, 0] + self.discount

    def somewhere(self, count: int, generator: Generator) -> tuple[Tensor, At]:
        """Points of the region, at any time, regime and parameter."""
        time, place = torch.rand(2, count, generator=generator, dtype=torch.float64)
        regimes, (low, high) = (
            1 if self.rates is None else len(self.rates),
            self.parameter or (1, 1),
        )
        regime = torch.randint(regimes, (count,), generator=generator)
        at = At(time * (self.horizon or 0.0), regime, low + (high - low) * place)
        return self.region.sample(count, generator), at

    def truth(self, sign: float) -> Truth:
        """At time 0. `sign` is -1 for the problem that is stated with rewards."""
        x, at = self.somewhere(POINTS, Generator().manual_seed(0))
        at = at._replace(t=0 * at.t)
        stated = {"t": self.horizon, "regime": self.rates is not None, "p": self.parameter}
        named = {name: getattr(at, name) for name, is_stated in stated.items() if is_stated}
        average = None if self.average is None else sign * self.average
        return Truth(x, sign * self.value(x, at), self.control(x, at), named, average)


def stated(known: Known, sign: float) -> hjb.Problem:
    """On the public interface, as a user would write it, with no word of the answer inside."""
    x, at = known.somewhere(8, Generator().manual_seed(0))
    some = known.diffusion(x, known.control(x, at), at)
    is_diagonal = some.shape[1] == some.shape[2] and not (some * (1 - torch.eye(known.dim))).any()

    def diffusion(x: Tensor, u: Tensor, at: At) -> Tensor:
        found = known.diffusion(x, u, at)
        return found.diagonal(dim1=1, dim2=2) if is_diagonal else found

    def at_horizon(x: Tensor, at: At) -> Tensor:
        return known.value(x, at._replace(t=torch.full_like(at.t, known.horizon or 0.0)))

    methods = {
        "drift": _of_control(known.drift),
        "diffusion": _of_control(diffusion),
        "running_cost": _of_control(known.cost, sign),
    }
    methods |= _further_methods(known, sign)
    is_priced = known.walls == "none" and not known.domain.is_free  # a price never gets to 0
    ends = {
        "boundary_cost": known.value if known.walls == "exit" else is_priced and _nothing,
        "terminal_cost": known.horizon and at_horizon,
        "stopping_cost": known.stopping_cost,
    }
    methods |= {name: _of_state(function, sign) for name, function in ends.items() if function}
    kind = type("Drawn", (hjb.Problem,), {name: staticmethod(one) for name, one in methods.items()})
    controls: Any = known.controls.as_domain() if len(known.controls.low) else None
    is_bounded = bool((known.domain.high - known.domain.low).isfinite().all())
    return kind(
        known.domain.as_domain(),
        controls if known.choices is None else hjb.Choices(known.choices),
        _of_state(known.discount) if callable(known.discount) else known.discount,
        maximize=sign < 0,
        boundary=_rule(known, sign),
        average=known.average is not None,
        horizon=known.horizon,
        stopping=known.stopping_cost is not None,
        jumps=known.jump,
        interventions=known.move and known.move.stated(sign),
        recursive=known.recursion is not None,
        disturbances=known.opponent and hjb.Box([-1], [1]),
        regimes=known.rates,
        parameters=known.parameter and {"p": known.parameter},
        region=None if is_bounded else known.region.as_domain(),
    )


def _further_methods(known: Known, sign: float) -> dict[str, Callable[..., Tensor]]:
    drift, cost = _of_control(known.drift), _of_control(known.cost, sign)
    if term := known.recursion:
        further = _of_control(term, sign)
        return {
            "running_cost": lambda x, u, value, t=None: cost(x, u, t) + further(x, sign * value, t)
        }
    if known.opponent:
        way, price = known.opponent
        return {
            "drift": lambda x, u, w, t=None: drift(x, u, t) + w * way,
            "running_cost": lambda x, u, w, t=None: cost(x, u, t) - sign * price * w[:, 0] ** 2 / 2,
        }
    return {}


def _nothing(x: Tensor, at: At) -> Tensor:
    return 0 * x[:, 0]


def _rule(known: Known, sign: float) -> Any:
    if known.walls != "reflect":
        return hjb.Confine() if known.walls == "confine" else hjb.Exit()
    inward = Slanted(known.domain).inward

    def cost(x: Tensor, at: At) -> Tensor:
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            (slope,) = torch.autograd.grad(known.value(x, at).sum(), x)
        return -(slope * inward(x.detach())).sum(-1)

    return hjb.Reflect(direction=inward, cost=_of_state(cost, sign))


def _at(x: Tensor, t: Tensor | None, regime: Tensor | None, p: Tensor | None) -> At:
    zero = torch.zeros(len(x), dtype=torch.float64)
    return At(
        zero if t is None else t.double(),
        zero.long() if regime is None else regime,
        zero + 1 if p is None else p.double(),
    )


def _of_control(function: OfControl, sign: float = 1.0) -> Callable[..., Tensor]:
    def method(x, u, t=None, regime=None, p=None):
        return sign * function(x.double(), u.double(), _at(x, t, regime, p))

    return method


def _of_state(function: OfState, sign: float = 1.0) -> Callable[..., Tensor]:
    def method(x, t=None, regime=None, p=None):
        return sign * function(x.double(), _at(x, t, regime, p))

    return method
